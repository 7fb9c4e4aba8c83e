"""Issued forecasts, which are never rewritten, and the alerts that they raise."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from monitor.core.forecast import Driver, Forecast, Level, Notice, State
from monitor.core.settings.loading import digest
from monitor.core.settings.model import METHOD, Model
from monitor.core.version import __version__
from monitor.store.alerts import add_alert, announced
from monitor.store.database import insert
from monitor.store.patients import Patient
from monitor.store.schema import alerts, attacks, blocks, fits, forecasts, series, tracks


class Due(NamedTuple):
    """What is issued together."""

    forecasts: list[Forecast]
    notices: list[Notice]
    fits: dict[datetime, dict[str, Any]]

    def until(self, end: datetime) -> "Due":
        return Due(
            [forecast for forecast in self.forecasts if forecast.time <= end],
            [notice for notice in self.notices if notice.time <= end],
            {time: fit for time, fit in self.fits.items() if time <= end},
        )


def current_track(connection: sa.Connection, patient: Patient, model: Model) -> int | None:
    """Give the newest run of forecasts by a model with exactly these settings."""
    return connection.scalar(
        sa.select(sa.func.max(tracks.c.id)).where(
            tracks.c.patient == patient.id, tracks.c.key == _key(model)
        )
    )


def start_track(connection: sa.Connection, patient: Patient, model: Model) -> int:
    row = {"patient": patient.id, "key": _key(model), "model": model.name}
    return insert(connection, tracks, row | {"definition": model.model_dump(mode="json")})


def track_settings(connection: sa.Connection, track: int) -> dict[str, Any]:
    """Give the model as it was when a track began."""
    return connection.execute(sa.select(tracks.c.definition).filter_by(id=track)).scalar_one()


def track_model(connection: sa.Connection, track: int) -> Model:
    return Model.model_validate(track_settings(connection, track))


def has_probability(connection: sa.Connection, track: int | None) -> bool:
    query = sa.select(forecasts.c.time).filter_by(track=track)
    return connection.scalar(query.where(forecasts.c.probability.is_not(None)).limit(1)) is not None


def has_late_data(connection: sa.Connection, patient: Patient, track: int | None) -> bool:
    """Tell whether data have come in that are over two days older than the last forecast."""
    if (last := _last(connection, track)) is None:
        return False
    before = last.time - timedelta(days=2)
    entries = sa.select(attacks.c.id).filter_by(patient=patient.id)
    entries = entries.where(attacks.c.stored_at > last.issued_at, attacks.c.latest < before)
    # Asked by the time of storing alone, so that SQLite does not walk through the history.
    measured = sa.select(*blocks.c["series", "end"]).where(blocks.c.stored_at > last.issued_at)
    own = set(connection.scalars(sa.select(series.c.id).filter_by(patient=patient.id)))
    return connection.scalar(entries.limit(1)) is not None or any(
        row.series in own and row.end < before for row in connection.execute(measured).all()
    )


def is_up_to_date(connection: sa.Connection, patient: Patient, model: Model, now: datetime) -> bool:
    """Tell whether the forecast for this moment has been issued."""
    last = _last(connection, current_track(connection, patient, model))
    return last is not None and now < last.end


def newest_tracks(connection: sa.Connection, patient: Patient) -> dict[str, int]:
    """Give the newest run of forecasts by each model, by the model's name."""
    query = sa.select(tracks.c.model, tracks.c.id).filter_by(patient=patient.id)
    return {row.model: row.id for row in connection.execute(query.order_by(tracks.c.id))}


def load_forecasts(
    connection: sa.Connection, track: int | None, *, brief: bool = False
) -> list[Forecast]:
    """Give a track's forecasts; if `brief`, without drivers and levels, which is much quicker."""
    columns = forecasts.c["time", "end", "state", "probability", "base_rate", "basis"]
    query = sa.select(*columns if brief else forecasts.c).filter_by(track=track)
    rows = connection.execute(query.order_by(forecasts.c.time))
    return [
        Forecast(row[0], row[1], State(row[2]), *row[3:]) if brief else _forecast(row)
        for row in rows
    ]


def last_forecast(connection: sa.Connection, track: int | None) -> Forecast | None:
    row = _last(connection, track)
    return _forecast(row) if row else None


def forecast_at(connection: sa.Connection, track: int | None, moment: datetime) -> Forecast | None:
    query = sa.select(forecasts).filter_by(track=track).where(forecasts.c.time <= moment)
    row = connection.execute(query.order_by(forecasts.c.time.desc()).limit(1)).first()
    return _forecast(row) if row and moment < row.end else None


def load_fits(
    connection: sa.Connection, track: int, newest: int | None = None
) -> list[dict[str, Any]]:
    query = sa.select(fits.c.data).filter_by(track=track).order_by(fits.c.time.desc())
    return list(connection.scalars(query.limit(newest)))[::-1]


def last_change(connection: sa.Connection, patient: Patient, track: int) -> datetime | None:
    """Give the time of a track's last notice of a change from baseline."""
    query = sa.select(sa.func.max(alerts.c.time)).filter_by(
        patient=patient.id, type="baseline.changed"
    )
    return connection.scalar(query.where(alerts.c.data["track"].as_integer() == track))


def issue(
    connection: sa.Connection, patient: Patient, model: Model, track: int, due: Due, now: datetime
) -> int:
    """Append forecasts that follow the last one issued; give the number of alerts raised."""
    last = _last(connection, track)
    common = {"track": track, "version": __version__, "issued_at": now}
    connection.execute(forecasts.insert(), [vars(forecast) | common for forecast in due.forecasts])
    for time, data in due.fits.items():
        connection.execute(fits.insert(), {"track": track, "time": time, "data": data})
    is_current = now < due.forecasts[-1].end
    # An outage is news only where the patient was being followed, and not in an old record.
    news: list[tuple[str, datetime, datetime, dict[str, Any], bool]]
    news = [(*each[:4], each.still_holds and last is not None) for each in due.notices]
    was_raised = [last is not None and last.state == State.RAISED]
    was_raised += [forecast.state is State.RAISED for forecast in due.forecasts]
    turns = [i for i in range(len(due.forecasts)) if was_raised[i] != was_raised[i + 1]]
    for turn in turns:
        forecast, opens = due.forecasts[turn], was_raised[turn + 1]
        kind = "risk_window.opened" if opens else "risk_window.closed"
        holds = opens and turn == turns[-1] and is_current
        news.append((kind, forecast.time, forecast.end, _risk(forecast), holds))
    for kind, time, end, facts, holds in sorted(news, key=lambda each: each[1]):
        data = {"model": model.name, "track": track, **facts}
        add_alert(connection, patient, now, kind, data, (time, end), still_holds=holds)
    # A window that an earlier track opened is not left open.
    final = due.forecasts[-1] if is_current else Forecast(now, now, State.NO_DATA)
    if (
        last is None
        and final.state is not State.RAISED
        and announced(connection, patient, model.name)
    ):
        data, span = {"model": model.name, "track": track, **_risk(final)}, (final.time, final.end)
        add_alert(connection, patient, now, "risk_window.closed", data, span, still_holds=True)
        return len(news) + 1
    return len(news)


def _risk(forecast: Forecast) -> dict[str, Any]:
    return {name: getattr(forecast, name) for name in ("state", "probability", "base_rate")}


def _last(connection: sa.Connection, track: int | None) -> sa.Row[Any] | None:
    newest = sa.select(forecasts).filter_by(track=track).order_by(forecasts.c.time.desc())
    return connection.execute(newest.limit(1)).first()


def _forecast(row: sa.Row[Any]) -> Forecast:
    risk = State(row.state), row.probability, row.base_rate, row.basis
    drivers = tuple(Driver(*each) for each in row.drivers)
    return Forecast(row.time, row.end, *risk, drivers, tuple(Level(*each) for each in row.levels))


def _key(model: Model) -> str:
    settings = model.model_dump(mode="json", exclude={"description"}, exclude_defaults=True)
    return digest([METHOD, settings])
