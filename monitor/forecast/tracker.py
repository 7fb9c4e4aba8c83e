"""Follow one feature of one series with a state-space model: filtered, and never smoothed.

What is left of a value after its daily rhythm and its chance level is a sum of parts that fade
over hours to weeks, and of noise that grows with its standard error.
"""

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from monitor.core.settings.model import Tracking
from monitor.forecast.hours import Floats, Hours
from monitor.forecast.readings import Readings, Source
from monitor.forecast.variation import MEMORIES_H, Variation

_OUTLYING = 2.5  # A value that surprises by more standard deviations is trusted less.
_LEARN_HOURS = 24 * 180
_DAY = 24
_PAUSE_HOURS, _LONGEST_PAUSE = 24 * 28, 24 * 4


@dataclass(frozen=True)
class Trace:
    """The state at each of some times, from the values before it, in units of the scale."""

    parts: Floats  # (times, parts)
    sd: Floats  # Of their sum.
    trend: Floats  # Of their sum, over the last day.
    age_hours: Hours  # Since the end of the last hour with a value; infinity before the first.


@dataclass(frozen=True)
class Tracker:
    """A filter as it stands at `time`, as plain numbers."""

    source: Source
    variation: Variation
    pause_hours: float  # The longest between values, on a usual day that has one.
    time: float
    newest: float
    state: list[float]
    covariance: list[list[float]]
    levels: list[float]  # In each hour of the day before.

    @classmethod
    def start(cls, source: Source, past: Readings, zone: ZoneInfo) -> "Tracker":
        """Learn the parameters from the past, and stand at its beginning."""
        variation = Variation.fit(past.between(past.ends[-1] - _LEARN_HOURS, np.inf), zone)
        time, nothing = float(past.ends[0] - 1), [0.0] * len(MEMORIES_H)
        covariance = np.diag(variation.parts).tolist()
        pause = _usual_pause(past.between(past.ends[-1] - _PAUSE_HOURS, np.inf).ends)
        return cls(source, variation, pause, time, -np.inf, nothing, covariance, [0.0] * _DAY)

    def stale_hours(self, settings: Tracking) -> float:
        """Allow for a series that is usually sparse, whose every night would else be an outage."""
        return max(settings.stale_hours, min(1.25 * self.pause_hours, _LONGEST_PAUSE))

    def follow(self, readings: Readings, times: Hours, zone: ZoneInfo) -> tuple[Trace, "Tracker"]:
        """Give the state at ascending times, and the filter as it stands at the last of them."""
        steps = np.floor(times - self.time + 1e-9).astype(int)
        count = max(int(steps[-1]), 0)
        readings = readings.between(self.time, self.time + count)
        filled = np.round(readings.ends - self.time).astype(int) - 1
        value, noise = np.full(count + 1, np.nan), np.ones(count + 1)
        value[filled], noise[filled] = self.variation.observe(readings, zone)
        states, covariances = self._filter(value, noise)
        levels = np.append(self.levels, states.sum(axis=1))
        newest = np.append(self.newest, readings.ends)[np.searchsorted(filled, steps)]
        at = np.maximum(steps, 0)
        sd = np.sqrt(covariances.sum(axis=(0, 1))[at])
        trace = Trace(states[at], sd, levels[at + _DAY] - levels[at], times - newest)
        return trace, replace(
            self,
            time=self.time + count,
            newest=float(newest[-1]),
            state=states[count].tolist(),
            covariance=covariances[..., count].tolist(),
            levels=levels[count : count + _DAY].tolist(),
        )

    def _filter(self, value: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Give the states and their covariances for each hour, before its own value."""
        kept, size = np.exp(-1 / MEMORIES_H), len(MEMORIES_H)
        model = KalmanFilter(k_endog=1, k_states=size, k_posdef=size, tolerance=0)
        model.bind(value[:, None])
        model["design"], model["selection"] = np.ones((1, size)), np.eye(size)
        model["transition"] = np.diag(kept)
        model["state_cov"] = np.diag(self.variation.parts * (1 - kept**2))
        model["obs_cov"] = noise[None, None]
        model.initialize_known(np.array(self.state), np.array(self.covariance))
        first = model.filter()
        # Each value is judged by its surprise given those before it, so this looks nowhere ahead.
        expected = first.forecasts_error_cov[0, 0]
        excess = np.fmax(first.forecasts_error[0] ** 2 / _OUTLYING**2 - expected, 0)
        model["obs_cov"] = (noise + 2 * excess)[None, None]
        second = model.filter()
        return second.predicted_state[:, :-1].T, second.predicted_state_cov[..., :-1]


def _usual_pause(ends: Hours) -> float:
    firsts = np.unique(ends[1:] // _DAY, return_index=True)[1]
    return float(np.median(np.maximum.reduceat(np.diff(ends), firsts))) if len(firsts) > 2 else 0.0
