"""What a diary says about each horizon, and when it first says so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.diary import Diary
from monitor.forecast.hours import Hours, to_hours

_GRACE_HOURS = 48.0  # A row-a-day diary is filled in a little late.


@dataclass(frozen=True)
class Outcomes:
    """Arrays with an entry for each horizon."""

    attack: NDArray[np.bool_]
    known_at: Hours  # When the outcome became known; infinity if it never did.
    diary_is_fresh: NDArray[np.bool_]  # At the horizon's start.
    history: NDArray[np.float64]  # Inputs made of the attacks before the horizon's start.


def outcomes(diary: Diary, starts: Hours, ends: Hours, lapse_hours: float) -> Outcomes:
    """Read a diary against horizons.

    A running list is trusted for `lapse_hours` after each entry. A longer silence counts as free
    of attacks only once a later entry of the same list shows that the diary was still kept.
    """
    attacks = sorted(diary.attacks, key=lambda attack: attack.latest)
    earliest, latest = to_hours(a.earliest for a in attacks), to_hours(a.latest for a in attacks)
    entries = latest[np.array([attack.keeps_open for attack in attacks], bool)]
    # The last entry strictly before each start, or at it if that is the end of a dated day.
    settled = np.where(earliest < latest, latest - 1e-7, latest)
    open_entries = np.sort(settled[np.array([attack.keeps_open for attack in attacks], bool)])
    silence = starts - _last_before(open_entries, starts)
    fresh = silence <= lapse_hours
    known_at = np.where(fresh, ends, np.inf)
    for span in diary.spans:
        first, last = to_hours(span[:2])
        inside = (starts >= first) & (ends <= last)
        if span.implied:
            following = np.append(entries, np.inf)[np.searchsorted(entries, ends[inside])]
            known_at[inside] = np.minimum(known_at[inside], following + 1e-7)
        else:
            known_at[inside] = ends[inside]
            fresh |= (starts > first) & (starts <= last + _GRACE_HOURS)
    attack = np.zeros(len(starts), bool)
    for first, last in zip(earliest, latest, strict=True):
        top = int(np.searchsorted(ends, first, "right"))
        if top == len(ends) or first < starts[0]:
            continue
        if last <= ends[top]:
            attack[top] = True
        else:  # It happened in one of these horizons, and nobody knows which.
            known_at[top : np.searchsorted(starts, last)] = np.inf
    known_at[attack] = ends[attack]
    return Outcomes(attack, known_at, fresh, _history(np.sort(settled), starts))


def _last_before(times: Hours, starts: Hours) -> Hours:
    return np.append(-np.inf, times)[np.searchsorted(times, starts)]


def _history(onsets: Hours, starts: Hours) -> NDArray[np.float64]:
    """Give the recency of the last attack, and the counts of the last 1, 7 and 30 days."""
    since = starts - _last_before(onsets, starts)
    before = np.searchsorted(onsets, starts)
    counts = [before - np.searchsorted(onsets, starts - 24 * days) for days in (1, 7, 30)]
    return np.column_stack([np.exp(-since / 3), np.exp(-since / 48), *np.log1p(counts)])
