"""Walk forward through a patient's record, forecasting each horizon from what came before it."""

from dataclasses import replace
from datetime import date, datetime
from itertools import groupby
from typing import NamedTuple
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


class _Fit(NamedTuple):
    hazard: Hazard
    base_rate: float
    learned: NDArray[np.bool_]  # The tracked features that have a record of their own.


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
    days = [edge.astimezone(zone).date() for edge in edges[:-1]]
    day_starts = {day: midnight(day, zone) for day in set(days)}
    midnights = to_hours(day_starts[day] for day in days)
    record = outcomes(diary, starts, ends, midnights, 24 * model.learning.diary_lapse_days)
    deviations, has_values = _tracked(values, starts, model, zone)
    clock = [daily_rhythm((starts + ends) / 2, zone)] if model.horizon == "hour" else []
    inputs = np.hstack([np.nan_to_num(deviations), record.history, *clock])
    tracked = np.isfinite(deviations)
    last_tracked = np.maximum.accumulate(np.where(tracked, starts[:, None], -np.inf))
    lately_tracked = starts[:, None] - last_tracked <= 24 * model.tracking.outage_days

    def refit_day(index: int) -> date:
        day = days[index].toordinal()
        return date.fromordinal(day - day % model.learning.refit_days)

    forecasts, state = [], after.state if after else State.NO_DATA
    wanted = [index for index in range(len(starts)) if not after or edges[index] >= after.end]
    for day, group in groupby(wanted, refit_day):
        indices, fit = list(group), None
        if record.diary_is_fresh[indices].any() or tracked[indices].any():
            cutoff = to_hours([midnight(day, zone)])[0]
            fit = _fit(inputs, tracked, record, starts, ends, cutoff, model.learning)
        for index in indices:
            has_diary = bool(record.diary_is_fresh[index])
            probing = fit is not None and bool(tracked[index, fit.learned].any())
            basis = _BASES.get((has_diary, probing))
            waiting = State.LEARNING if has_diary or has_values[index] else State.NO_DATA
            forecast = Forecast(edges[index], edges[index + 1], waiting)
            if fit and basis:
                probability = float(fit.hazard.probability(inputs[index]))
                risk = risk_state(probability, fit.base_rate, state, model.warning)
                # Losing the features lowers the forecast, and that must not pass for good news.
                if risk is State.RAISED or probing or not lately_tracked[index, fit.learned].any():
                    forecast = Forecast(
                        forecast.time, forecast.end, risk, probability, fit.base_rate, basis
                    )
                elif not has_values[index]:
                    forecast = replace(forecast, state=State.NO_DATA)
            forecasts.append(forecast)
            state = forecast.state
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
    inputs: NDArray,
    tracked: NDArray[np.bool_],
    record: Outcomes,
    starts: Hours,
    ends: Hours,
    cutoff: float,
    settings: Learning,
) -> _Fit | None:
    """Fit on the outcomes known by `cutoff`; None if they are too few."""

    def suffice(rows: NDArray[np.bool_]) -> bool:
        fewest = min(record.attack[rows].sum(), (~record.attack[rows]).sum())
        # From first to last, since sparse probing leaves holes. A day may have 23 hours.
        return fewest >= settings.min_attacks and (
            ends[rows][-1] - starts[rows][0] >= 24 * settings.min_days - 1
        )

    known = record.known_at <= cutoff
    if not suffice(known) or (ends - starts)[known].sum() < 24 * settings.min_days - 1:
        return None
    attack = record.attack[known]
    recent = attack[starts[known] >= cutoff - 24 * settings.base_rate_days]
    # One attack's worth of the whole record keeps the rate from 0 and 1 after a quiet season.
    base_rate = (recent.sum() + 1) / (len(recent) + 1 / attack.mean())
    learned = np.array([suffice(known & column) for column in tracked.T], bool)
    return _Fit(Hazard.fit(inputs[known], attack, settings.penalty), float(base_rate), learned)
