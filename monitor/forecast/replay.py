"""Walk forward through a patient's record, forecasting each horizon from what came before it."""

from datetime import date, datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from monitor.core.diary import Diary
from monitor.core.model import Forecast, Learning, Model, State
from monitor.forecast.classifier import Hazard
from monitor.forecast.hours import Hours, daily_rhythm, horizon_edges, midnight, to_hours
from monitor.forecast.outcomes import Outcomes, outcomes
from monitor.forecast.tracker import track
from monitor.forecast.windows import risk_state

_BASES = {(True, False): "diary", (False, True): "probing", (True, True): "diary+probing"}


def replay(
    values: pd.DataFrame,
    diary: Diary,
    model: Model,
    zone: ZoneInfo,
    until: datetime,
    after: Forecast | None = None,
) -> list[Forecast]:
    """Forecast every horizon that starts by `until`, and after the forecast `after`.

    Parameters
    ----------
    values : DataFrame
        Columns `series`, `feature`, `end` (of the block), `value`, `se` and `chance`.
    """
    values = values[values["feature"].isin(model.tracking.features)]
    firsts = [*values["end"].nsmallest(1), *(a.earliest for a in diary.attacks)]
    first = min([*firsts, *(span.start for span in diary.spans), after.time if after else until])
    edges = horizon_edges(first, until, model.horizon, zone)
    starts, ends = to_hours(edges[:-1]), to_hours(edges[1:])
    record = outcomes(diary, starts, ends, 24 * model.learning.diary_lapse_days)
    deviations, has_values = _tracked(values, starts, model, zone)
    clock = [daily_rhythm((starts + ends) / 2, zone)] if model.horizon == "hour" else []
    inputs = np.hstack([np.nan_to_num(deviations), record.history, *clock])
    is_tracked = np.isfinite(deviations).sum(axis=1) > 0

    last_tracked = np.maximum.accumulate(np.where(is_tracked, starts, -np.inf))
    in_outage = ~is_tracked & (starts - last_tracked <= 24 * model.tracking.outage_days)

    def refit_day(index: int) -> date:
        day = edges[index].astimezone(zone).toordinal()
        return date.fromordinal(day - day % model.learning.refit_days)

    forecasts, state = [], after.state if after else State.NO_DATA
    wanted = [index for index in range(len(starts)) if not after or edges[index] >= after.end]
    for day, group in groupby(wanted, refit_day):
        indices, fitted = list(group), None
        if (record.diary_is_fresh | is_tracked)[indices].any():
            cutoff = to_hours([midnight(day, zone)])[0]
            fitted = _fit(inputs, record, starts, ends, cutoff, model.learning)
        for index in indices:
            basis = _BASES.get((bool(record.diary_is_fresh[index]), bool(is_tracked[index])))
            if fitted is None or basis is None:
                state = State.LEARNING if basis or has_values[index] else State.NO_DATA
                forecasts.append(Forecast(edges[index], edges[index + 1], state))
                continue
            hazard, base_rate = fitted
            probability = float(hazard.probability(inputs[index]))
            state = risk_state(probability, base_rate, state, model.warning)
            if in_outage[index] and state is State.NOT_RAISED:
                # Losing the features lowers the forecast, and that must not pass for good news.
                state = State.NO_DATA
                forecasts.append(Forecast(edges[index], edges[index + 1], state))
                continue
            forecasts.append(
                Forecast(edges[index], edges[index + 1], state, probability, base_rate, basis)
            )
    return forecasts


def _tracked(
    values: pd.DataFrame, starts: Hours, model: Model, zone: ZoneInfo
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Give each series' and feature's deviation, and whether any value is recent."""
    values = values.assign(hours=to_hours(values["end"])).sort_values("hours", kind="stable")
    groups = [group for _, group in values.groupby(["series", "feature"])]
    columns = [track(group, starts, zone, model.tracking) for group in groups]
    hours = values["hours"].to_numpy()
    recent = np.searchsorted(hours, starts) > np.searchsorted(
        hours, starts - model.tracking.stale_hours
    )
    return np.reshape(columns, (len(columns), len(starts))).T, recent


def _fit(
    inputs: NDArray, record: Outcomes, starts: Hours, ends: Hours, cutoff: float, settings: Learning
) -> tuple[Hazard, float] | None:
    """Fit on the outcomes known by `cutoff`, and give their base rate; None if they are too few."""
    known = record.known_at <= cutoff
    attack = record.attack[known]
    if (ends - starts)[known].sum() < 24 * settings.min_days - 1:  # A day may have 23 hours.
        return None
    if min(attack.sum(), (~attack).sum()) < settings.min_attacks:
        return None
    recent = attack[starts[known] >= cutoff - 24 * settings.base_rate_days]
    # One attack's worth of the whole record keeps the rate from 0 and 1 after a quiet season.
    base_rate = (recent.sum() + 1) / (len(recent) + 1 / attack.mean())
    return Hazard.fit(inputs[known], attack, settings.penalty), float(base_rate)
