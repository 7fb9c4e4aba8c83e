"""Score forecasts against a diary, with intervals and a test against chance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import logit

from monitor.forecast.hours import Floats, Hours, Mask

_DRAWS = 400
_BLOCK_DAYS = 7  # Weeks are drawn whole, since attacks and errors come in runs.
_CALIBRATION_EDGES = (0.25, 0.5, 0.75, 0.9)  # Finer at the top, where warnings are given.


@dataclass(frozen=True)
class Scored:
    """Arrays with an entry for each scored horizon, in order."""

    starts: Hours
    ends: Hours
    days: NDArray[np.intp]
    slots: NDArray[np.intp]  # The horizon's number within its day.
    attack: Mask
    in_cluster: Mask  # There was an attack in the 24 hours before it.
    probability: Floats
    reference: Floats  # The trailing rate.
    has_forecast: Mask  # Else the state withheld the number, and there was no warning.
    warned_for: Hours  # How long a window had been open at its start; NaN if none was.

    def only(self, chosen: Mask) -> "Scored":
        return Scored(*(column[chosen] for column in vars(self).values()))

    @property
    def n_days(self) -> float:
        return float((self.ends - self.starts).sum() / 24)

    @property
    def n_attacks(self) -> int:
        return int(self.attack.sum())

    @property
    def n_lead_attacks(self) -> int:
        return int((self.attack & ~self.in_cluster).sum())


class Estimate(NamedTuple):
    """A figure and its 95 % interval. None where there is nothing to count."""

    value: float | None
    low: float | None = None
    high: float | None = None


class Scores(NamedTuple):
    auc: Estimate
    brier_skill: Estimate
    sensitivity: Estimate
    time_in_warning: Estimate
    warnings_per_week: Estimate
    lead_time_hours: Estimate


class Band(NamedTuple):
    """Horizons with like forecasts, and how often an attack then came."""

    horizons: int
    forecast: float
    observed: Estimate


class Scorer:
    """Scores parts of one set of trials, all on the same resampled weeks."""

    def __init__(self, trials: Scored) -> None:
        self._trials = trials
        weeks, self._week = np.unique(trials.days // _BLOCK_DAYS, return_inverse=True)
        even = np.full(len(weeks), 1 / len(weeks))
        drawn = np.random.default_rng(0).multinomial(len(weeks), even, _DRAWS)
        self._counts = np.vstack([np.ones(len(weeks)), drawn])  # The record itself comes first.
        # Few weeks make a bootstrap too narrow, so it is widened as Student's t would be.
        freedom = max(len(weeks) - 1, 1)
        self._tail = stats.norm.cdf(stats.t.ppf(0.025, freedom) * np.sqrt(1 + 1 / freedom))

    def scores(self, part: Mask | None = None) -> Scores:
        trials = self._trials
        part = np.ones(len(trials.attack), bool) if part is None else part
        attack, hours = trials.attack & part, (trials.ends - trials.starts) * part
        raised = np.isfinite(trials.warned_for)
        errors = [
            part * (trials.attack - each) ** 2 for each in (trials.probability, trials.reference)
        ]
        figures = (
            self._auc(attack, ~trials.attack & part),
            1 - self._ratio(*errors),
            self._ratio(attack & raised, attack),
            self._ratio(hours * raised, hours),
            self._ratio(part & (trials.warned_for == 0), hours / 168),
            self._median(trials.warned_for, attack & raised),
        )
        found = Scores(*map(self._estimate, figures))
        caught, low, high = found.sensitivity
        if low is None or high is None:
            return found
        least, most = _wilson(int((attack & raised).sum()), int(attack.sum()))
        return found._replace(sensitivity=Estimate(caught, min(low, least), max(high, most)))

    def skill_over(self, other: Floats) -> Estimate:
        """Give how much more Brier skill the forecasts have than some others."""
        trials = self._trials
        own, theirs, usual = (
            (trials.attack - each) ** 2 for each in (trials.probability, other, trials.reference)
        )
        return self._estimate(self._ratio(theirs - own, usual))

    def calibration(self) -> list[Band]:
        probability, attack = self._trials.probability, self._trials.attack
        bands, found = np.digitize(probability, np.quantile(probability, _CALIBRATION_EDGES)), []
        for band in np.unique(bands):
            inside = bands == band
            hits, count = int(attack[inside].sum()), int(inside.sum())
            observed = Estimate(hits / count, *_wilson(hits, count))
            found.append(Band(count, float(probability[inside].mean()), observed))
        return found

    def _sums(self, values: NDArray) -> Floats:
        return self._counts @ np.bincount(self._week, values, self._counts.shape[1])

    def _ratio(self, top: NDArray, bottom: NDArray) -> Floats:
        return _divided(self._sums(top), self._sums(bottom))

    def _auc(self, cases: Mask, controls: Mask) -> Floats:
        probability, size = self._trials.probability, self._counts.shape[1]
        wins = np.zeros((size, size))  # Of one week's cases over another's controls.
        for week in range(size):
            ranked = np.sort(probability[controls & (self._week == week)])
            below = sum(np.searchsorted(ranked, probability[cases], s) for s in ("left", "right"))
            wins[:, week] = np.bincount(self._week[cases], below / 2, size)
        won = (self._counts @ wins * self._counts).sum(axis=1)
        return _divided(won, self._sums(cases) * self._sums(controls))

    def _median(self, values: Floats, chosen: Mask) -> Floats:
        repeats = self._counts[:, self._week[chosen]].astype(int)
        drawn = (np.repeat(values[chosen], each) for each in repeats)
        return np.array([np.median(each) if len(each) else np.nan for each in drawn])

    def _estimate(self, figures: Floats) -> Estimate:
        if np.isnan(figures[0]):
            return Estimate(None)
        low, high = np.nanquantile(figures, [self._tail, 1 - self._tail])
        return Estimate(float(figures[0]), float(low), float(high))


def moves(trials: Scored) -> Floats:
    """Give how far each forecast left the trailing rate, in log odds."""
    return logit(trials.probability) - logit(trials.reference)


def p_value(trials: Scored, signal: Floats) -> float:
    """Give the share of diaries, turned by whole days, whose attacks a signal ranks as high.

    Turning keeps the attacks' number, clusters and times of day, and breaks only their link with
    the signal.
    """
    days, day = np.unique(trials.days, return_inverse=True)
    grid = np.zeros((len(days), trials.slots.max() + 1))
    grid[day, trials.slots] = stats.rankdata(signal.round(9)) - (len(signal) + 1) / 2
    turned = (day[trials.attack] + np.arange(len(days))[:, None]) % len(days)
    sums = grid[turned, trials.slots[trials.attack]].sum(axis=1)
    return float((sums >= sums[0]).mean())


def _wilson(hits: int, count: int) -> tuple[float, float]:
    """A bootstrap of a share of none, or of all, would claim certainty."""
    low, high = stats.binomtest(hits, count).proportion_ci(method="wilson")
    return float(low), float(high)


def _divided(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)
