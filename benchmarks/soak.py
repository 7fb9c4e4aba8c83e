"""The simulated site in real time, by the commands of its manual: `python -m benchmarks.soak`.

docs/endurance.md gives the method. It exits with 1 if a check fails.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

from benchmarks import accounts
from benchmarks.accounts import Check, seconds

_SAMPLE_S, _PATIENCE_S = 2.0, 120.0
_MOST_GROWTH, _GROWTH_MINUTES = 1.1, 10  # In a shorter run, the processes are still loading.


def command(home: Path, *words: str) -> list[str]:
    return [sys.executable, "-m", "monitor", *words, "--home", str(home)]


def ask(home: Path, *words: str) -> str:
    done = subprocess.run(command(home, *words), capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"`{words[0]}` ended with {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout


def await_daemon(home: Path, daemon: psutil.Popen) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not (home / "daemon.json").exists():
        if daemon.poll() is not None or time.monotonic() > deadline_s:
            sys.exit(f"The daemon did not start: {(home / 'console.txt').read_text()}")
        time.sleep(0.2)


def watch(daemon: psutil.Popen, until_s: float) -> dict[tuple[str, int], list[float]]:
    """Give each process's resident memory in MB, by its module and its id, up to a POSIX time."""
    sizes_mb = defaultdict(list)
    while time.time() < until_s and daemon.poll() is None:
        for process in (daemon, *daemon.children()):
            with suppress(psutil.Error):  # It has just ended.
                name = next((w for w in process.cmdline() if w.startswith("monitor")), "other")
                sizes_mb[name, process.pid].append(process.memory_info().rss / 1e6)
        time.sleep(_SAMPLE_S)
    return sizes_mb


def check_memory(sizes_mb: dict[tuple[str, int], list[float]], minutes: int) -> list[Check]:
    """Compare the last fifth of the run with the second."""
    names, checks = [name for name, _ in sizes_mb], []
    for (name, _), sizes in sizes_mb.items():
        fifth = max(len(sizes) // 5, 1)
        early, late = median(sizes[fifth : 2 * fifth] or sizes), median(sizes[-fifth:])
        if minutes >= _GROWTH_MINUTES:
            checks.append(accounts.check_ratio(f"MB of {name}", early, late, _MOST_GROWTH))
        else:
            print(f"{name}: {early:.0f} to {late:.0f} MB")
    if not checks:
        print(f"Growth is not checked: that takes {_GROWTH_MINUTES} minutes.\n")
    is_steady = len(set(names)) == len(names)
    return [*checks, Check("No process is started again", is_steady, f"{len(names)} processes")]


def main(home: Path, minutes: int) -> int:
    ask(home, "init", "--simulated")
    (bed,) = tomllib.loads((home / "site.toml").read_text())["beds"]
    arm = "arm", "--patient", bed["patient"], "--operator", "soak", "--hours", str(minutes / 60)
    with (
        (home / "console.txt").open("w") as console,
        psutil.Popen(command(home, "run", "--port", "0"), stdout=console, stderr=console) as daemon,
    ):
        try:
            await_daemon(home, daemon)
            until_s = seconds(json.loads(ask(home, *arm, "--json"))["beds"][0]["until"])
            sizes_mb = watch(daemon, until_s + _SAMPLE_S)
            is_armed = json.loads(ask(home, "status", "--json"))["armed"]
            children = daemon.children(recursive=True)
        finally:
            daemon.terminate()
        status = daemon.wait(_PATIENCE_S)
    left = psutil.wait_procs(children, timeout=5)[1]
    due_s = [until_s - before_s for before_s in range(60 * minutes, 0, -bed["timing"]["every_s"])]
    witness = "".join(path.read_text() for path in home.glob("emulator-*.log*"))
    given_s = [seconds(json.loads(line)["time"]) for line in witness.splitlines()]
    lost = [name for _, name in accounts.outcomes(home) if name not in accounts.GIVEN]
    checks = [
        *accounts.check_blocks(home, due_s),
        Check("No block is lost", not lost, f"{len(lost)} lost"),
        *accounts.check_pulses(home, given_s, bed["stimulus"]["count"]),
        *check_memory(sizes_mb, minutes),
        Check("The arming ends by itself", not is_armed, "armed" if is_armed else "disarmed"),
        Check("SIGTERM ends it all", not status and not left, f"status {status}, {len(left)} left"),
    ]
    if failed := accounts.report(checks):
        print(f"\nThe daemon said:\n{(home / 'console.txt').read_text()}")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=30, help="how long the bed is armed")
    options = parser.parse_args()
    if not 1 <= options.minutes <= 1440:
        parser.error("--minutes must be from 1 to 1440")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(Path(folder), options.minutes))
