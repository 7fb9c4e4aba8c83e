"""What a patient's page shows of the past. It has to be quick on years of blocks."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from monitor.core.forecast import Forecast, Level, State
from monitor.core.measurement import Value
from monitor.store.blocks import REJECTION
from monitor.store.patients import Patient
from monitor.store.schema import (
    blocks,
    details,
    feature_values,
    forecasts,
    patients,
    series,
    tracks,
)
from monitor.store.series import NO_RESPONSE

VALUE_COLUMNS = ["series", "block", "time_s", "feature", "value", "se", "chance"]
_UNIX_EPOCH_JD = 2440587.5


def all_patients(connection: sa.Connection) -> list[Patient]:
    rows = connection.execute(sa.select(patients).order_by(patients.c.id))
    return [Patient(row.id, ZoneInfo(row.timezone), row.simulated) for row in rows]


def series_in_use(connection: sa.Connection, patient: Patient) -> Sequence[sa.Row[Any]]:
    """Give the series that have blocks, with the first start and the last end of each."""
    own = blocks.c.series == series.c.id
    first = sa.select(sa.func.min(blocks.c.start)).where(own).scalar_subquery()
    last = sa.select(blocks.c.end).where(own).order_by(blocks.c.start.desc()).limit(1)
    query = sa.select(series, first.label("first"), last.scalar_subquery().label("last"))
    query = query.where(series.c.patient == patient.id, first.is_not(None))
    return connection.execute(query.order_by(series.c.id)).all()


def last_usable(connection: sa.Connection, patient: Patient) -> datetime | None:
    """Give the end of the newest block that says something about the brain."""
    newest = sa.select(blocks.c.end).where(blocks.c.series == series.c.id, REJECTION.is_(None))
    query = sa.select(newest.order_by(blocks.c.start.desc()).limit(1).scalar_subquery())
    query = query.where(series.c.patient == patient.id, series.c.condition != "sham")
    return max(filter(None, connection.scalars(query)), default=None)


def last_stored(connection: sa.Connection, patient: Patient) -> int | None:
    """Give a number that grows whenever one of a patient's blocks is stored or replaced."""
    query = sa.select(sa.func.max(blocks.c.id)).join_from(blocks, series)
    return connection.scalar(query.where(series.c.patient == patient.id))


def values_between(
    connection: sa.Connection, patient: Patient, start: datetime, end: datetime
) -> list[Any]:
    """Give the usable values as plain tuples of `VALUE_COLUMNS`, in no order."""
    time_s = (sa.func.julianday(blocks.c.start) - _UNIX_EPOCH_JD) * 86400
    query = (
        sa.select(blocks.c.series, blocks.c.id, time_s)
        .add_columns(*feature_values.c["feature", "value", "se", "chance"])
        .select_from(series.join(blocks).join(feature_values))
        .where(series.c.patient == patient.id, series.c.condition != "sham", ~NO_RESPONSE)
        .where(blocks.c.start.between(start, end), feature_values.c.value.is_not(None))
    )
    with connection.execute(query) as result:
        return list(result.cursor.fetchall())  # SQLAlchemy's own rows would double the time.


def forecasts_between(
    connection: sa.Connection, track: int, start: datetime, end: datetime
) -> list[Forecast]:
    """Give the forecasts that touch a span, without their drivers."""
    own = forecasts.c
    query = sa.select(*own["time", "end", "state", "probability", "base_rate", "levels"])
    query = query.where(own.track == track, own.end > start, own.time <= end)
    return [
        Forecast(time, until, State(state), p, usual, levels=tuple(map(Level._make, levels)))
        for time, until, state, p, usual, levels in connection.execute(query.order_by(own.time))
    ]


def raised_forecasts(connection: sa.Connection, track: int) -> list[Forecast]:
    query = sa.select(*forecasts.c["time", "end", "probability"])
    query = query.filter_by(track=track, state=State.RAISED).order_by(forecasts.c.time)
    return [Forecast(time, end, State.RAISED, p) for time, end, p in connection.execute(query)]


def issued_live(connection: sa.Connection, track: int) -> Sequence[datetime]:
    """Give the start of each forecast that was issued before its horizon was over."""
    query = sa.select(forecasts.c.time).filter_by(track=track)
    return connection.scalars(query.where(forecasts.c.issued_at < forecasts.c.end)).all()


def extent(connection: sa.Connection, track: int) -> Sequence[datetime | None]:
    """Give the start of a track's first forecast and the end of its last."""
    query = sa.select(sa.func.min(forecasts.c.time), sa.func.max(forecasts.c.end))
    return tuple(connection.execute(query.filter_by(track=track)).one())


def versions(connection: sa.Connection, patient: Patient) -> dict[str, list[str]]:
    """Give the versions of this program that measured and that forecast."""
    queries = {
        "blocks": sa.select(blocks.c.version).join(series).filter_by(patient=patient.id),
        "forecasts": sa.select(forecasts.c.version).join(tracks).filter_by(patient=patient.id),
    }
    return {name: sorted(connection.scalars(query.distinct())) for name, query in queries.items()}


def block_counts(connection: sa.Connection, patient: Patient) -> dict[int, tuple[int, int]]:
    """Count each series' blocks: all, and those that forecasts cannot use."""
    query = sa.select(series.c.id, sa.func.count(), sa.func.count(REJECTION)).join(blocks)
    rows = connection.execute(query.where(series.c.patient == patient.id).group_by(series.c.id))
    return {key: (count, rejected) for key, count, rejected in rows}


def values_of(connection: sa.Connection, of: sa.Row[Any], feature: str) -> list[Value]:
    """Give a series' usable values of one feature. Sham needs no response."""
    query = sa.select(*feature_values.c["value", "se", "chance", "n_trials"]).join(blocks)
    query = query.where(blocks.c.series == of.id, feature_values.c.feature == feature)
    query = query.where(feature_values.c.value.is_not(None))
    rows = connection.execute(query if of.condition == "sham" else query.where(~NO_RESPONSE))
    return [Value(*row) for row in rows]


def latest_with_details(connection: sa.Connection, series_id: int) -> int | None:
    """Give a series' newest block that has something to draw."""
    has_details = sa.exists().where(details.c.block == blocks.c.id)
    has_phase = sa.func.json_type(blocks.c.quality, "$.phase").is_not(None)
    query = sa.select(blocks.c.id).where(blocks.c.series == series_id, has_details | has_phase)
    return connection.scalar(query.order_by(blocks.c.start.desc()).limit(1))
