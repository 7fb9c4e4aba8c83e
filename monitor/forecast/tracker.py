"""Follow one feature of one series with a state-space model: filtered, and never smoothed.

A value is the sum of a slowly wandering baseline, a deviation that fades, a daily rhythm, a share
of its chance level, and noise as large as its standard error. The deviation is what may carry risk.
"""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from monitor.core.model import Tracking
from monitor.forecast.hours import Hours, daily_rhythm

# All in units of the variance of the values during the warm-up.
_DEVIATION_VARIANCE = 0.5
_BASELINE_VARIANCE_PER_HOUR = 0.01 / 24
_EXTRA_NOISE = 0.1  # Blocks differ by more than their standard errors.
_MIN_WARM_UP_VALUES = 8
_CLIP = 8.0


def track(values: pd.DataFrame, times: Hours, zone: ZoneInfo, settings: Tracking) -> NDArray:
    """Give the deviation at each time, in its standard deviations, from earlier values only.

    Parameters
    ----------
    values : DataFrame
        Columns `hours` (when the value became known), `value`, `se` and `chance`, in time order.

    Returns
    -------
    ndarray
        NaN during the warm-up, and while the newest value is stale.
    """
    deviation = np.full(len(times), np.nan)
    # The filter steps by whole hours, and uses an hour's values once that hour is over.
    steps, asked = np.floor(values["hours"].to_numpy()).astype(int), np.floor(times).astype(int)
    if len(steps) < _MIN_WARM_UP_VALUES:
        return deviation
    ready = max(steps[0] + int(24 * settings.warm_up_days), steps[_MIN_WARM_UP_VALUES - 1] + 1)
    newest = steps[np.maximum(np.searchsorted(steps, asked) - 1, 0)]
    wanted = (asked >= ready) & (asked - newest <= settings.stale_hours)
    if not wanted.any():
        return deviation
    count = asked[wanted].max() - steps[0]
    used = steps - steps[0] < count
    observed = _hourly(values[used], steps[used] - steps[0], count, steps[used] < ready)
    rhythm = daily_rhythm(steps[0] + 0.5 + np.arange(count), zone)
    states = _filter(*observed, rhythm, settings.memory_hours)
    deviation[wanted] = states[1, asked[wanted] - steps[0]] / np.sqrt(_DEVIATION_VARIANCE)
    return deviation


def _hourly(
    values: pd.DataFrame, steps: NDArray, count: int, warm_up: NDArray[np.bool_]
) -> tuple[NDArray, NDArray, NDArray]:
    """Scale by the warm-up, and give each hour's value, noise variance and chance level."""
    value, se, chance = (values[name].to_numpy(float) for name in ("value", "se", "chance"))
    known_se, known_chance = se[warm_up & ~np.isnan(se)], chance[warm_up & ~np.isnan(chance)]
    usual_se = float(np.median(known_se)) if len(known_se) else 0.0
    scale = max(float(value[warm_up].std()), usual_se) or 1.0
    value = np.clip((value - np.median(value[warm_up])) / scale, -_CLIP, _CLIP)
    chance = np.nan_to_num(chance - (np.median(known_chance) if len(known_chance) else np.nan))
    weights = 1 / (np.nan_to_num(se / scale, nan=1.0) ** 2 + _EXTRA_NOISE)
    total = np.bincount(steps, weights, count)
    divisor = np.where(total > 0, total, 1)
    means = np.where(total > 0, np.bincount(steps, weights * value, count) / divisor, np.nan)
    return means, 1 / divisor, np.bincount(steps, weights * chance / scale, count) / divisor


def _filter(
    means: NDArray, variances: NDArray, chances: NDArray, rhythm: NDArray, memory_hours: float
) -> NDArray:
    """Give the states at the start of each hour: baseline, deviation, rhythm, chance's share."""
    kept = np.exp(-1 / memory_hours)
    model = KalmanFilter(k_endog=1, k_states=7, k_posdef=2, tolerance=0)
    model.bind(means[:, None].copy())
    model["design"] = np.column_stack([np.ones((len(means), 2)), rhythm, chances]).T[None]
    model["obs_cov"] = variances[None, None]
    model["transition"] = np.diag([1, kept, 1, 1, 1, 1, 1])
    model["selection"] = np.eye(7, 2)
    model["state_cov"] = np.diag([_BASELINE_VARIANCE_PER_HOUR, _DEVIATION_VARIANCE * (1 - kept**2)])
    # A value near chance follows its chance level wholly, and one far above it not at all.
    prior = np.array([0, 0, 0, 0, 0, 0, 0.5])
    model.initialize_known(prior, np.diag([1, _DEVIATION_VARIANCE, 0.5, 0.5, 0.5, 0.5, 0.25]))
    return np.asarray(model.filter().predicted_state)
