"""Place the rows of a series in time, also where the clocks change."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from datetime import UTC, date, datetime
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.core.clock import is_ambiguous, to_utc
from monitor.core.diary import extent
from monitor.core.errors import InputError
from monitor.core.text import listing
from monitor.recordings.tables.sheets import ImportOptions

Extent = tuple[datetime, datetime]


def place(
    path: Path,
    whens: dict[int, date | datetime],
    tracks: Mapping[int, Hashable],
    options: ImportOptions,
) -> tuple[dict[int, Extent], set[int]]:
    """Give each line's start and end in UTC, and the lines that may lie an hour earlier.

    `tracks` names each line's series and feature. Where the clocks go back, the order of a
    track's rows tells the first pass of the hour from the second. Where it does not, the second
    is taken, so that no value is known before its time.
    """
    zone, known, twice = options.zone, {}, set()
    for when in dict.fromkeys(whens.values()):
        if not isinstance(when, datetime):
            known[when] = extent(when, options.home_zone)
            continue
        if is_ambiguous(when, zone):
            if to_utc(when, zone) > to_utc(when.replace(fold=1), zone):
                line = next(line for line in whens if whens[line] == when)
                raise InputError(
                    f"{path}: line {line} has the time {when}, which the clocks skip in "
                    f"{zone.key}. Add offsets, or give the --timezone of the clock that was "
                    "used, such as UTC or Etc/GMT-1."
                )
            twice.add(when)
        moment = to_utc(when.replace(fold=1) if when in twice else when, zone)
        known[when] = moment, moment
    extents = {line: known[when] for line, when in whens.items()}
    if not twice:
        return extents, set()
    runs: dict[Hashable, dict[int, datetime]] = defaultdict(dict)
    for line, when in whens.items():
        if isinstance(when, datetime) and not when.tzinfo:
            runs[tracks[line]][line] = when
    unsure = set()
    for run in runs.values():
        doubtful = {line for line, when in run.items() if when in twice}
        if settled := doubtful and _by_order(run, doubtful, zone):
            extents |= {line: (moment, moment) for line, moment in settled.items()}
        unsure |= doubtful.difference(settled or ())
    return extents, unsure


def doubt(lines: set[int]) -> str:
    where = listing((f"line {line}" for line in sorted(lines)), 3)
    return f"a change of the clocks repeats the time in {where}"


def _by_order(run: dict[int, datetime], doubtful: set[int], zone: ZoneInfo) -> dict[int, datetime]:
    """Settle the hours in which a run that is otherwise in order steps back exactly once."""
    for lines in (list(run), list(run)[::-1]):
        back = [(a, b) for a, b in pairwise(lines) if run[b] <= run[a]]
        is_sorted = all({a, b} <= doubtful and run[a].date() == run[b].date() for a, b in back)
        turns = {run[b].date(): b for _, b in back}
        if is_sorted and len(turns) == len(back) and len(lines) > len(doubtful):
            settled, turned = {}, set()
            for line in (line for line in lines if line in doubtful):
                if turns.get(day := run[line].date()) == line:
                    turned.add(day)
                if day in turns:
                    local = run[line].replace(tzinfo=zone, fold=int(day in turned))
                    settled[line] = local.astimezone(UTC)
            return settled
    return {}
