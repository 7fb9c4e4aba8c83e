"""Bring a patient's forecasts up to date."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

from monitor.core import settings
from monitor.core.diary import Diary
from monitor.core.errors import InputError
from monitor.core.model import Forecast, Model, RiskWindow, State
from monitor.features.scheduled import ANALYSES
from monitor.forecast.hours import horizon_edges
from monitor.forecast.replay import replay
from monitor.forecast.windows import risk_windows
from monitor.store.blocks import usable_values
from monitor.store.database import Store
from monitor.store.diaries import load_diary
from monitor.store.forecasts import issue, load_forecasts
from monitor.store.patients import Patient

_COLUMNS = ["series", "feature", "end", "value", "se", "chance"]


@dataclass(frozen=True)
class Outlook:
    """A patient's risk now, and all that led to it."""

    current: Forecast
    forecasts: list[Forecast]  # With those before the first probability, which are not issued.
    windows: list[RiskWindow]
    n_new_alerts: int
    values: pd.DataFrame
    diary: Diary


def load_model(name: str | Path) -> Model:
    """Load a model by its name or path."""
    path = settings.locate("model", name)
    model = settings.checked(Model, settings.read_table(path), path)
    known = [output for analysis in ANALYSES.values() for output in analysis.outputs]
    for feature in model.tracking.features:
        if feature not in known:
            raise InputError(
                f"{path}: tracking.features: {settings.unknown('feature', feature, known)}"
            )
    return model


def update_forecasts(store: Store, patient: Patient, model: Model, now: datetime) -> Outlook:
    """Issue the forecasts that are due, with their alerts.

    Only forecasts from the first probability on are issued, and a record that has ended is not
    run on to today. So a diary or recordings that are added later still get their forecasts.
    """
    with store.reading() as connection:
        values = pd.DataFrame(usable_values(connection, patient), columns=_COLUMNS)
        diary = load_diary(connection, patient)
        issued = load_forecasts(connection, patient, model)
    values["end"] = pd.to_datetime(values["end"], utc=True)
    ends = [*values["end"].nlargest(1), *(attack.latest for attack in diary.attacks)]
    last_record = min(now, max([*ends, *(span.end for span in diary.spans)], default=now))
    fresh_for = timedelta(model.learning.diary_lapse_days + 2, 3600 * model.tracking.stale_hours)
    until = now if now - last_record <= fresh_for else last_record
    due = replay(values, diary, model, patient.zone, until, issued[-1] if issued else None)
    if due and due[-1].state is State.NO_DATA and not _is_live(issued, due):
        due = [forecast for forecast in due if forecast.time <= last_record]
    first = 0 if issued else next((i for i, f in enumerate(due) if f.probability is not None), None)
    n_alerts = 0
    if due and first is not None:
        with store.writing() as connection:
            n_alerts = issue(connection, patient, model, due[first:], now)
            # Another process may have been first, and then its forecasts stand.
            issued = load_forecasts(connection, patient, model)
    forecasts = [*due[:first], *issued]
    current = next((each for each in reversed(forecasts) if each.time <= now < each.end), None)
    if current is None:
        start, end = horizon_edges(now, now, model.horizon, patient.zone)[-2:]
        current = Forecast(start, end, State.NO_DATA)
    return Outlook(current, forecasts, risk_windows(issued), n_alerts, values, diary)


def _is_live(issued: list[Forecast], due: list[Forecast]) -> bool:
    """Tell whether forecasts are being issued as they fall due, so that a lapse is news."""
    return bool(issued) and len(due) == 1
