"""Risk windows: when to warn, and when to stop."""

from collections.abc import Iterable

import numpy as np

from monitor.core.forecast import Forecast, RiskWindow, State
from monitor.core.settings.model import Thresholds
from monitor.forecast.hours import Floats, Mask


def warnings(ratios: Floats, was_raised: bool, opening: float, limits: Thresholds) -> Mask:
    """Tell when a window is open, by the odds against the usual odds. NaN closes one."""
    opens = np.append(was_raised, ratios >= opening)
    closes = np.append(
        True, ~(ratios >= opening * limits.close_odds_ratio / limits.open_odds_ratio)
    )
    last_change = np.maximum.accumulate(np.where(opens | closes, np.arange(len(opens)), 0))
    return opens[last_change][1:]


def opening_ratio(ratios: Floats, limits: Thresholds) -> float:
    """Raise both thresholds as far as would have kept these forecasts within the budget."""
    opening = limits.open_odds_ratio
    while warnings(ratios, False, opening, limits).sum() > limits.max_time_share * len(ratios):
        opening *= 1.02
    return opening


def risk_windows(forecasts: Iterable[Forecast]) -> list[RiskWindow]:
    """Join successive forecasts of raised risk."""
    windows: list[RiskWindow] = []
    for forecast in forecasts:
        if forecast.state is not State.RAISED or forecast.probability is None:
            continue
        start, peak = forecast.time, forecast.probability
        if windows and windows[-1].end == forecast.time:
            earlier = windows.pop()
            start, peak = earlier.start, max(earlier.peak, peak)
        windows.append(RiskWindow(start, forecast.end, peak))
    return windows
