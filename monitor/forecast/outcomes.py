"""What a diary says about each horizon, and when it first says so."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.diary import Attack, Cover, Diary
from monitor.forecast.hours import Hours, to_hours

_INSTANT = 1e-7  # Hours: far less than a second, far more than rounding.


@dataclass(frozen=True)
class Outcomes:
    """Arrays with an entry for each horizon."""

    attack: NDArray[np.bool_]
    known_at: Hours  # When the outcome became known; infinity if it never did.
    diary_is_fresh: NDArray[np.bool_]  # At the horizon's start.
    history: NDArray[np.float64]  # Inputs made of the attacks before the horizon's start.


def outcomes(
    diary: Diary, starts: Hours, ends: Hours, midnights: Hours, lapse_hours: float
) -> Outcomes:
    """Read a diary against horizons; `midnights` holds the start of each one's local day.

    A running list is trusted for `lapse_hours` after each entry. A longer silence counts as free
    of attacks only once a later entry of the same list shows that the diary was still kept.
    """
    entries = _entered(attack for attack in diary.attacks if attack.keeps_open)
    last_entry = _last_before(entries, starts)
    fresh = starts - last_entry <= lapse_hours
    bounds = {
        kind: [to_hours(span[:2]) for span in diary.spans if span.kind is kind] for kind in Cover
    }
    for _, last in bounds[Cover.STATED]:
        # Where somebody said how far the diary goes, silence after that means nothing.
        fresh &= ~((last_entry < last) & (starts >= last))
    known_at = np.where(fresh, ends, np.inf)
    for first, last in bounds[Cover.IMPLIED]:
        inside = (starts >= first) & (ends <= last)
        following = np.append(entries, np.inf)[np.searchsorted(entries, ends[inside] - _INSTANT)]
        known_at[inside] = np.minimum(known_at[inside], following + _INSTANT)
    for first, last in bounds[Cover.UNKNOWN]:
        known_at[(ends > first) & (starts < last)] = np.inf
        fresh &= (starts < first) | (starts >= last)
    for first, last in bounds[Cover.STATED]:
        inside = (starts >= first) & (ends <= last)
        known_at[inside] = ends[inside]
        fresh |= (first < midnights) & (midnights <= last)  # Yesterday is written down.
    attack = np.zeros(len(starts), bool)
    for first, last in (to_hours(each[:2]) for each in diary.attacks):
        top = int(np.searchsorted(ends, first, "right"))
        if top < len(ends) and last <= ends[top]:
            attack[top] = True
        else:  # It happened in one of these horizons, and nobody knows which.
            known_at[top : np.searchsorted(starts, last)] = np.inf
    known_at[attack] = ends[attack]
    # What is known of today is settled only at its end, so until then freshness stands in for it.
    settled = np.append(0, np.cumsum((ends - starts) * (known_at <= ends)))[:-1]

    def known_hours(times: Hours) -> Hours:
        today = np.maximum(times - midnights, 0) * fresh
        return np.interp(np.minimum(times, midnights), starts, settled) + today

    history = _history(_entered(diary.attacks), starts, known_hours)
    return Outcomes(attack, known_at, fresh, history)


def _entered(attacks: Iterable[Attack]) -> Hours:
    """Give the time after which each attack is past: its onset, or its day's last instant."""
    bounds = np.reshape([to_hours(attack[:2]) for attack in attacks], (-1, 2))
    return np.sort(bounds[:, 1] - _INSTANT * (bounds[:, 0] < bounds[:, 1]))


def _last_before(times: Hours, starts: Hours) -> Hours:
    return np.append(-np.inf, times)[np.searchsorted(times, starts)]


def _history(onsets: Hours, starts: Hours, known_hours: Callable[[Hours], Hours]) -> NDArray:
    """Give the recency of the last attack, and the counts of the last 1, 7 and 30 days.

    Unknown time is counted at the rate so far, and not as free of attacks.
    """
    since = starts - _last_before(onsets, starts)
    before = np.searchsorted(onsets, starts)
    known = known_hours(starts)
    rate = before / np.maximum(known, 24 * 7)
    counts = []
    for hours in (24, 24 * 7, 24 * 30):
        seen = before - np.searchsorted(onsets, starts - hours)
        unknown = hours - (known - known_hours(starts - hours))
        counts.append(seen + rate * unknown)
    return np.column_stack([np.exp(-since / 3), np.exp(-since / 48), *np.log1p(counts)])
