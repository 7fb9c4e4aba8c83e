"""Notice a lasting departure from a patient's own baseline, while no attack has been learned from.

Each day is cut into slots of half the lasting time. The last two are compared with the same two
on the days before, so the daily rhythm and sleep cancel.
"""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import special

from monitor.core.settings.model import Notices
from monitor.forecast.hours import Floats, Hours, on_the_clock
from monitor.forecast.readings import Readings, Source

BASELINE_DAYS = 14
QUIET_HOURS = 72  # After a notice: one change is told once.
_LEAST_DAYS = 3


class Change(NamedTuple):
    row: int  # Of the time at which it is first known.
    source: Source
    direction: str


def changes(
    readings: dict[Source, Readings], times: Hours, zone: ZoneInfo, settings: Notices
) -> list[Change]:
    """Judge the slots that end after the first of some times, each at the first time it can be."""
    if not readings or not settings.false_per_month:
        return []
    length = settings.lasting_hours // 2
    current = (on_the_clock(times, zone) // length).astype(int)
    judged = np.arange(current[0], current[-1])
    if not len(judged):
        return []
    first = times[0] - 24 * (BASELINE_DAYS + 2)
    chances, signs = np.transpose(
        [
            _judge(each.between(first, times[-1]), judged, length, zone)
            for each in readings.values()
        ],
        (1, 2, 0),
    )
    # The allowance is shared by all slots of a month, and by all features that can be judged.
    tests = 30 * (24 // length) * np.isfinite(chances).sum(axis=1)
    found = []
    for slot in np.flatnonzero(np.fmin.reduce(chances, axis=1) * tests < settings.false_per_month):
        best = int(np.nanargmin(chances[slot]))
        row = int(np.argmax(current > judged[slot]))
        found.append(Change(row, list(readings)[best], "up" if signs[slot, best] > 0 else "down"))
    return found


def _judge(past: Readings, judged: np.ndarray, length: int, zone: ZoneInfo) -> Floats:
    """Give the two-sided chance of each slot's departure, or NaN, and its sign."""
    per_day, found = 24 // length, np.full((2, len(judged)), np.nan)
    hourly = pd.DataFrame({"value": past.value, "chance": past.chance, "error": past.variance})
    slots = (on_the_clock(past.ends - 0.5, zone) // length).astype(int)
    grouped = hourly.groupby(slots)
    # A median, so that one bad hour is not a lasting change.
    table = grouped.median().fillna(0).assign(error=lambda t: t["error"] / grouped.size())
    reach = per_day * (BASELINE_DAYS + 1)
    numbers = table.reindex(range(judged[0] - reach + 1, judged[-1] + 1)).to_numpy().T
    for index in range(len(judged)):
        days = numbers[:, index : index + reach].reshape(3, -1, per_day)
        found[:, index] = _departure(days[:, -1, -2:], days[:, :-1])
    return found


def _departure(now: Floats, before: Floats) -> tuple[float, float]:
    """Both hold value, chance level and error variance: by slot, and by earlier day and slot."""
    counts = np.isfinite(before[0]).sum(axis=0)
    if np.isnan(now).any() or counts[-2:].min() < _LEAST_DAYS:
        return np.nan, np.nan
    usual = np.nansum(before, axis=1) / np.maximum(counts, 1)
    left = (before[0] - usual[0]).reshape(len(before[0]), -1, 2).mean(axis=2)
    freedom = np.maximum(np.isfinite(left).sum(axis=0) - 1, 0)
    if not freedom.any():
        return np.nan, np.nan
    value, chance, error = now - usual[:, -2:]
    variance = np.nansum(left**2) / freedom.sum() + max(error.mean(), 0) / 2
    # A feature that has never moved is still as unsure as its stated error, or as rounding.
    variance = max(variance, usual[2, -2:].mean() / 8, 1e-12 * usual[0, -1] ** 2, 1e-300)
    # It must hold in both slots, and whether or not the value follows its chance level.
    moves = np.append(value, value - chance)
    move = max(moves.min(), 0) + min(moves.max(), 0)
    ratio = abs(move) / np.sqrt(variance * (1 + 1 / counts[-2:].min()))
    # The hours of one day wander together, so they count for less than their number.
    return 2 * float(special.stdtr(np.sqrt(freedom.sum() * freedom.max()), -ratio)), np.sign(move)
