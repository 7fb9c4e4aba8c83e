"""A year unattended, on an injected clock, on Linux or macOS: `python -m benchmarks.year`.

docs/endurance.md gives the method. It exits with 1 if a check fails.
"""

import argparse
import gc
import sys
import tempfile
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from statistics import median
from unittest.mock import patch

import pandas as pd
import psutil

from benchmarks import accounts
from benchmarks.accounts import Check, query, seconds
from benchmarks.bedside import Listener
from benchmarks.unattended import KEEP_RAW_DAYS, MONTH_DAYS, PULSES, START, TIMES, ZONE, Unattended
from monitor.service.daemon import logs
from monitor.store.deliveries import FOLDER

_LOG_BYTES, _LOG_FILES = 4000, 4  # So few blocks would never fill files of the real size.
_EARLY = 2  # The third month: the kernels are loaded, the forecasts have begun, the restarts end.
_MOST_GROWTH = {
    "Resident memory, MB": 1.1,
    "Python's allocations, thousands": 1.05,
    "Open files": 1.0,
    "Giving a block, ms": 1.5,
    "Measuring a block, ms": 1.5,
    "An hourly round, ms": 1.5,
    "All work for each block due, ms": 1.5,
}


def due_times_s(days: int) -> list[float]:
    """Apply docs/ward.md's rule for the clock changes with pandas, not the daemon's calendar."""
    dates = pd.date_range(START.astimezone(ZONE).date(), periods=days + 1)
    local = pd.DatetimeIndex([f"{date:%Y-%m-%d} {at}" for date in dates for at in TIMES])
    times = local.tz_localize(ZONE, ambiguous=[True] * len(local), nonexistent=timedelta(hours=1))
    return [each.timestamp() for each in times if each < START + timedelta(days)]


def failures(home: Path) -> dict[str, float]:
    """Give the messages that are listed as failed, and when each was queued."""
    rows = query(home / FOLDER, "SELECT id, queued_at FROM deliveries WHERE failed")
    return {name: seconds(queued) for name, queued in rows}


def live(
    home: Path, run: Unattended, days: int, due_s: list[float]
) -> tuple[list[dict[str, float]], set[str]]:
    """Give the figures of each whole month, and the messages that were ever listed as failed."""
    failed: set[str] = set()
    passed_s = [each - START.timestamp() for each in due_s]
    in_hour, months = {int(each // 3600): each for each in passed_s}, list[dict[str, float]]()
    process, before_s = psutil.Process(), time.process_time()
    if days >= MONTH_DAYS:
        print(f"| Month | {' | '.join(_MOST_GROWTH)} |\n{'|---' * (len(_MOST_GROWTH) + 1)}|")
    for hour in range(24 * days):
        run.live_hour(hour, in_hour.get(hour))
        if (hour + 1) % (24 * MONTH_DAYS):
            continue
        times_ms = [1e3 * median(each) for each in run.cpu_s.values()]
        times_ms.append(1e3 * (time.process_time() - before_s) / (MONTH_DAYS * len(TIMES)))
        for each in run.cpu_s.values():
            each.clear()
        failed.update(failures(home))
        gc.collect()
        held = process.memory_info().rss / 1e6, sys.getallocatedblocks() / 1e3, process.num_fds()
        months.append(dict(zip(_MOST_GROWTH, [*held, *times_ms], strict=True)))
        figures = " | ".join(f"{value:.1f}" for value in months[-1].values())
        print(f"| {len(months)} | {figures} |", flush=True)
        before_s = time.process_time()
    run.finish(24 * days)
    return months, failed.union(failures(home))


def check_losses(home: Path, run: Unattended) -> Check:
    """A daemon that stopped for no reason would still account for every block, as missed."""
    n_wrong = sum(
        (outcome in accounts.GIVEN)
        == any(start <= time_s - START.timestamp() < end for start, end in run.excused_s)
        for time_s, outcome in accounts.outcomes(home)
    )
    return Check("Blocks are lost during faults, and only then", not n_wrong, f"{n_wrong} are not")


def check_forecasts(home: Path, days: int) -> Check:
    newest = "SELECT time, probability FROM forecasts WHERE track = (SELECT max(id) FROM tracks)"
    rows = query(home, f"{newest} ORDER BY time")
    hours = [(seconds(time) - START.timestamp()) / 3600 for time, _ in rows]
    first_block = seconds(query(home, "SELECT min(end) FROM blocks")[0][0]) - START.timestamp()
    is_whole = bool(hours) and hours == list(range(int(hours[0]), 24 * days + 1))
    return Check(
        "Each hour since the first block has one forecast",
        is_whole and hours[0] <= first_block / 3600 + 1,
        f"{len(rows)}, {sum(chance is not None for _, chance in rows)} with a probability",
    )


def check_alerts(home: Path, heard: list[str], failed: set[str], now_s: float) -> list[Check]:
    news = query(home, "SELECT message FROM outbox WHERE is_news ORDER BY alert")
    expected = [name for (token,) in news if (name := f"msg_{token}") not in failed]
    ages_days = [(now_s - queued_s) / 86400 for queued_s in failures(home).values()]
    return [
        Check(
            "Each alert arrives once and in order, or is listed as failed",
            bool(heard) and heard == expected,
            f"{len(news)} alerts; {len(heard)} arrived, {len(failed)} failed",
        ),
        Check(
            "Failed messages go after 90 days",
            all(age <= 91 for age in ages_days),
            f"{len(ages_days)} are left",
        ),
    ]


def check_files(home: Path, now_s: float) -> list[Check]:
    blocks = query(home, "SELECT time, outcome, archive FROM planned_blocks")
    files = {str(path.relative_to(home)) for path in home.glob("raw*/*/*/*.vhdr")}
    n_wrong = sum(
        (name in files) != (outcome == "aborted" or now_s - seconds(time) <= 86400 * KEEP_RAW_DAYS)
        for time, outcome, name in blocks
        if outcome != "missed"
    )
    n_aborted = sum(name.startswith("raw-aborted") for name in files)
    sizes = [path.stat().st_size for path in home.glob("daemon.log*")]
    return [
        Check(
            f"Raw blocks stay for {KEEP_RAW_DAYS} days, and aborted ones for good",
            not n_wrong and files == {name for *_, name in blocks if name},
            f"{len(files) - n_aborted} whole, {n_aborted} aborted",
        ),
        Check(
            f"The log turns over, in at most {_LOG_FILES} files of {_LOG_BYTES} bytes",
            1 < len(sizes) <= _LOG_FILES and max(sizes) <= _LOG_BYTES,
            f"{len(sizes)} files, the largest of {max(sizes)}",
        ),
    ]


def main(home: Path, days: int) -> int:
    due_s = due_times_s(days)
    with (
        closing(Listener()) as listener,
        patch.object(logs, "_FILE_BYTES", _LOG_BYTES),
        logs.logging_to(lambda line: None, home),
    ):
        run = Unattended(home, days, listener)
        months, failed = live(home, run, days, due_s)
    given_s = [START.timestamp() + at_s for at_s in run.wire.pulses_s]
    now_s = run.clock.now().timestamp()
    (soundness,), *_ = query(home, "PRAGMA integrity_check")
    size_mb = (home / "store.sqlite").stat().st_size / 1e6
    checks = [
        *accounts.check_blocks(home, due_s),
        check_losses(home, run),
        *accounts.check_pulses(home, given_s, PULSES),
        check_forecasts(home, days),
        *check_alerts(home, listener.heard, failed, now_s),
        *check_files(home, now_s),
        Check("SQLite finds the store sound", soundness == "ok", f"{soundness}, {size_mb:.1f} MB"),
    ]
    print(f"\n{days} days in {time.process_time():.0f} s of CPU: {accounts.tally(run.faults)}.")
    if len(months) > _EARLY + 1:
        print(f"Ratios are of month {len(months)} to month {_EARLY + 1}.\n")
        for name, most in _MOST_GROWTH.items():
            checks.append(accounts.check_ratio(name, months[_EARLY][name], months[-1][name], most))
    else:
        print(f"Growth is not checked: that takes {(_EARLY + 2) * MONTH_DAYS} days.\n")
    return accounts.report(checks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365, help="2 or more; 4 meet each fault")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for the home")
    options = parser.parse_args()
    if options.days < 2:
        parser.error("--days must be at least 2")
    if options.keep and options.keep.exists():
        parser.error(f"--keep: {options.keep} exists. Name a new folder.")
    with tempfile.TemporaryDirectory() as folder:
        chosen = options.keep or Path(folder)
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
        sys.exit(main(chosen.absolute(), options.days))
