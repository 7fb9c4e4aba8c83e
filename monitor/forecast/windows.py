"""Risk windows: when to warn, and when to stop."""

from collections.abc import Iterable

from monitor.core.model import Forecast, RiskWindow, State, Thresholds


def risk_state(probability: float, base_rate: float, before: State, limits: Thresholds) -> State:
    """Compare the odds with the patient's usual odds. A window closes lower than it opens."""
    ratio = limits.close_odds_ratio if before is State.RAISED else limits.open_odds_ratio
    raised = probability * (1 - base_rate) >= ratio * base_rate * (1 - probability)
    return State.RAISED if raised else State.NOT_RAISED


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
