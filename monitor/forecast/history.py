"""What a diary offers a forecast: the usual rate, and inputs made of the attacks so far."""

from zoneinfo import ZoneInfo

import numpy as np
from scipy.signal import lfilter

from monitor.core.diary import Diary
from monitor.core.settings.model import Model
from monitor.forecast.classifier import Input
from monitor.forecast.cycles import cycle_forecast
from monitor.forecast.hours import Floats, Horizons, Hours, Mask, on_the_clock
from monitor.forecast.outcomes import entered, last_before, outcomes

_RECENT_HOURS = {"hour": (2, 8, 32), "day": (16, 48)}
_PAUSE_HOURS = (24, 48, 96, 192, 384, 768)
_RATE_DAYS = (7, 21, 60)


class History:
    """Every figure for a horizon comes from what was known before that horizon began."""

    def __init__(self, diary: Diary, horizons: Horizons, model: Model, zone: ZoneInfo) -> None:
        self.horizons, self._model, self._zone = horizons, model, zone
        lapse_hours = 24 * model.learning.diary_lapse_days
        self.outcomes = outcomes(diary, horizons, lapse_hours)
        self._onsets = entered(diary.attacks)
        days = outcomes(diary, horizons.daily(), lapse_hours)
        self._attack_days = days.attack
        # What a later entry reveals of a day stays out of the inputs, so that they never change.
        seen = days.known_at <= horizons.midnights[1:]
        self._n_seen = _before(seen)
        self._day_rate = (_before(days.attack) + 0.5) / (self._n_seen + 2)
        self._cycle = cycle_forecast(days.attack, seen, self._day_rate)
        self._rates = {span: self._rate_ratio(seen, span) for span in _RATE_DAYS}
        # The days after an attack day, on which no new attack can begin if runs count as one.
        self.continuing = np.zeros(len(horizons.days), bool)
        if model.learning.successive_days_are_one:
            self.continuing = np.append(False, days.attack)[horizons.days]
        self.attack = self.outcomes.attack & ~self.continuing

    def usual_rate(self, cutoff: float) -> Floats:
        """Give each day's trailing rate. `cutoff` is how far late outcomes are taken in."""
        known = self.outcomes.known_at <= np.maximum(self.horizons.ends, cutoff)
        return self.trailing_rate(known, round(self._model.learning.base_rate_days))

    def trailing_rate(self, known: Mask, n_days: int) -> Floats:
        """Give the share of known horizons with an onset, in the days before each day."""
        hits, count = (_before(self.horizons.day_sums(x)) for x in (known & self.attack, known))
        overall = (hits + 0.5) / (count + 2)
        first = np.maximum(np.arange(len(hits)) - n_days, 0)
        # A little of the whole record keeps the rate from 0 and 1 after a quiet season.
        weight = 0.25 / overall
        return (hits - hits[first] + weight * overall) / (count - count[first] + weight)

    def inputs(self, rows: slice) -> dict[str, Input]:
        starts, days = self.horizons.starts[rows], self.horizons.days[rows]
        found = self._calendar((starts + self.horizons.ends[rows]) / 2)
        last = last_before(self._onsets, starts)
        since = starts - last
        for hours in _RECENT_HOURS[self._model.horizon]:
            load = np.log1p(self._load(hours, starts) * np.exp(-since / hours))
            found[f"load {hours} h"] = Input("recent attacks", load, 1.5, 0.4, True)
        found["last day"] = Input("recent attacks", 1.0 * (since <= 24), 0.8, 0.2, True)
        pause = np.log2(np.clip(since, 12, 1000)[:, None] / _PAUSE_HOURS)
        bumps = np.exp(-0.5 * (pause / 0.7) ** 2)
        bumps[self._is_in_doubt(last, days)] = np.nan
        found["pause"] = Input("time since the last attack", bumps, 0.7, 0.4, True)
        for span, ratio in self._rates.items():
            found[f"rate {span} d"] = Input("the rate of late", ratio[days], 0.7, 0.25, True)
        found["cycle"] = Input("a cycle of days", self._cycle[days], 1.0, 0.5, True)
        return found

    def _calendar(self, middles: Hours) -> dict[str, Input]:
        clock = on_the_clock(middles, self._zone)
        weekdays = np.eye(7)[(clock // 24 % 7).astype(int)]
        found = {"weekday": Input("day of the week", weekdays, 0.5, 0.1)}
        if self._model.horizon == "hour":
            for orders, size, chance in (
                ((1,), 0.8, 0.6),
                ((2,), 0.4, 0.4),
                ((3, 4, 5), 0.3, 0.15),
            ):
                angles = np.outer(clock % 24, orders) * np.pi / 12
                waves = np.hstack([np.cos(angles), np.sin(angles)])
                found[f"clock {orders[0]}"] = Input("time of day", waves, size, chance)
        return found

    def _load(self, hours: float, starts: Hours) -> Floats:
        """Give the attacks so far, each fading over `hours`, as of the last before each start."""
        loads = [0.0]
        for kept in np.exp(-np.diff(self._onsets, prepend=-np.inf) / hours).tolist():
            loads.append(1 + kept * loads[-1])
        return np.array(loads)[np.searchsorted(self._onsets, starts)]

    def _is_in_doubt(self, last: Hours, days: np.ndarray) -> Mask:
        """Tell where an unwritten attack may well have come after the last written one."""
        next_day = np.minimum(np.searchsorted(self.horizons.midnights, last, "right"), days)
        n_unseen = days - next_day - (self._n_seen[days] - self._n_seen[next_day])
        return np.isinf(last) | (n_unseen * self._day_rate[days] > 0.5)

    def _rate_ratio(self, seen: Mask, span_days: float) -> Floats:
        """Compare the attack days of late with the whole record. Unknown days count as neither."""
        fading = [0, 1], [1, -np.exp(-1 / span_days)]
        hits, count = lfilter(*fading, self._attack_days), lfilter(*fading, seen)
        return np.log((hits + 2) / (count * self._day_rate + 2))


def _before(values: np.ndarray) -> Floats:
    """Sum all that comes before each entry."""
    return np.append(0.0, np.cumsum(values))[:-1]
