"""Score a stored patient's forecasts: replayed from the start, or as they were issued."""

from datetime import datetime

import sqlalchemy as sa

from monitor.core import clock
from monitor.core.settings.model import Model
from monitor.forecast.evaluation import Evaluation, evaluate, evaluate_issued
from monitor.service.forecasting import load_record, one_thread
from monitor.store.database import Store
from monitor.store.diaries import load_diary
from monitor.store.forecasts import load_forecasts, track_model
from monitor.store.patients import Patient


def evaluate_patient(store: Store, patient: Patient, model: Model, now: datetime) -> Evaluation:
    """Issues and stores nothing."""
    with store.reading() as connection:
        record = load_record(connection, patient)
    with one_thread():
        return evaluate(record, model, now)


def issued_scores(
    connection: sa.Connection, patient: Patient, track: int, now: datetime | None = None
) -> Evaluation:
    forecasts, model = load_forecasts(connection, track, brief=True), track_model(connection, track)
    diary = load_diary(connection, patient)
    return evaluate_issued(forecasts, diary, model, patient.zone, now or clock.now())
