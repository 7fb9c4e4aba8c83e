"""Issued forecasts, which are never rewritten, and the alerts that they raise."""

from dataclasses import asdict
from datetime import datetime

import sqlalchemy as sa

from monitor.core.model import Forecast, Model, State
from monitor.core.settings import digest
from monitor.core.version import __version__
from monitor.store.database import find_or_add
from monitor.store.patients import Patient
from monitor.store.schema import alerts, forecasts, tracks


def load_forecasts(connection: sa.Connection, patient: Patient, model: Model) -> list[Forecast]:
    """Give the forecasts of a model with exactly these settings, in order."""
    query = sa.select(forecasts).join(tracks).filter_by(**_identity(patient, model))
    return [
        Forecast(row.time, row.end, State(row.state), row.probability, row.base_rate, row.basis)
        for row in connection.execute(query.order_by(forecasts.c.time))
    ]


def issue(
    connection: sa.Connection, patient: Patient, model: Model, new: list[Forecast], now: datetime
) -> int:
    """Append the forecasts that follow the last one issued; give the number of alerts raised."""
    definition = model.model_dump(mode="json")
    identity = _identity(patient, model)
    track = find_or_add(connection, tracks, identity, model=model.name, definition=definition)
    newest = sa.select(forecasts).filter_by(track=track).order_by(forecasts.c.time.desc()).limit(1)
    last = connection.execute(newest).first()
    new = [forecast for forecast in new if last is None or forecast.time >= last.end]
    common = {"track": track, "version": __version__, "issued_at": now}
    if new:
        connection.execute(forecasts.insert(), [asdict(forecast) | common for forecast in new])
    was_raised, count = last is not None and last.state == State.RAISED, 0
    for forecast in new:
        if (forecast.state is State.RAISED) == was_raised:
            continue
        was_raised, count = not was_raised, count + 1
        facts = {name: getattr(forecast, name) for name in ("state", "probability", "base_rate")}
        alert = {
            "patient": patient.id,
            "type": "risk_window.opened" if was_raised else "risk_window.closed",
            "time": forecast.time,
            "replayed": forecast.end <= now,
            "data": {"model": model.name, "track": track, **facts},
            "stored_at": now,
        }
        connection.execute(alerts.insert(), alert)
    return count


def _identity(patient: Patient, model: Model) -> dict[str, str]:
    settings = model.model_dump(mode="json", exclude={"description"}, exclude_defaults=True)
    return {"patient": patient.id, "key": digest(settings)}
