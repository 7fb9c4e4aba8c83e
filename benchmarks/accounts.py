"""Hold a store against what was seen from outside it. Plain SQL, and none of the daemon's code."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_SAME_S = 0.25  # Pulses are a second apart, and blocks much further.
GIVEN = ("measured", "rejected")


class Check(NamedTuple):
    name: str
    holds: bool
    found: str


def query(home: Path, text: str) -> list[Any]:
    with closing(sqlite3.connect(home / "store.sqlite")) as connection:
        return connection.execute(text).fetchall()


def seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def outcomes(home: Path) -> list[tuple[float, str]]:
    """Give each planned block's time and outcome."""
    rows = query(home, "SELECT time, outcome FROM planned_blocks ORDER BY time")
    return [(seconds(time), outcome) for time, outcome in rows]


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common()) or "none"


def check_blocks(home: Path, due_s: Sequence[float]) -> list[Check]:
    """`due_s` are the POSIX times at which blocks were due."""
    blocks = outcomes(home)
    counts = Counter(outcome for _, outcome in blocks)
    is_once = len(blocks) == len(due_s) > 0 and all(
        abs(time_s - expected_s) < _SAME_S
        for (time_s, _), expected_s in zip(blocks, sorted(due_s), strict=True)
    )
    has_ended = set(counts) <= {*GIVEN, "aborted", "missed"}
    stored = Counter(name for (name,) in query(home, "SELECT recording FROM blocks"))
    named = "SELECT recording FROM planned_blocks WHERE outcome = 'measured' OR recording NOT NULL"
    return [
        Check(
            "Each block that was due has one outcome",
            is_once and has_ended,
            f"{len(due_s)} due; {tally(counts)}",
        ),
        Check(
            "Each measured block is stored once",
            stored == Counter(name for (name,) in query(home, named)) and counts["measured"] > 0,
            f"{stored.total()} stored",
        ),
    ]


def check_pulses(home: Path, given_s: Sequence[float], per_block: int) -> list[Check]:
    """`given_s` are the POSIX times at which pulses left the emulator."""
    rows = query(home, "SELECT time, outcome FROM pulses WHERE outcome != 'withheld' ORDER BY time")
    booked_s, pulses_s = np.array([seconds(time) for time, _ in rows]), np.sort(given_s)
    n_pulses = _count_between(pulses_s, booked_s - _SAME_S, booked_s + _SAME_S)
    n_entries = _count_between(booked_s, pulses_s - _SAME_S, pulses_s + _SAME_S)
    # An unconfirmed entry is allowed to have no pulse.
    is_true = all(
        count == 1 or (count == 0 and fate == "unconfirmed")
        for count, (_, fate) in zip(n_pulses, rows, strict=True)
    )
    blocks = outcomes(home)
    edges_s = np.array([*(time_s for time_s, _ in blocks), np.inf])
    in_block = _count_between(pulses_s, edges_s[:-1], edges_s[1:])
    allowed = {"missed": [0], "aborted": list(range(per_block + 1))}
    n_wrong = sum(
        count not in allowed.get(outcome, [per_block])
        for count, (_, outcome) in zip(in_block, blocks, strict=True)
    )
    return [
        Check(
            "Each pulse is in the ledger once",
            len(pulses_s) > 0 and bool((n_entries == 1).all()) and is_true,
            f"{len(pulses_s)} at the emulator; {tally(Counter(fate for _, fate in rows))}",
        ),
        Check("Each outcome fits the pulses given", not n_wrong, f"{n_wrong} do not"),
    ]


def check_ratio(name: str, early: float, late: float, most: float) -> Check:
    return Check(
        f"{name}: at most {most:g} times",
        late <= most * early,
        f"{early:.1f} to {late:.1f}, {late / early:.2f} times",
    )


def report(checks: Sequence[Check]) -> int:
    """Print a table, and give the exit status."""
    print("| Check | Holds | Found |\n|---|---|---|")
    for check in checks:
        print(f"| {check.name} | {'yes' if check.holds else 'NO'} | {check.found} |")
    return int(not all(check.holds for check in checks))


def _count_between(times_s: np.ndarray, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
    return np.searchsorted(times_s, ends_s) - np.searchsorted(times_s, starts_s)
