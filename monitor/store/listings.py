"""A patient's tables, a page at a time. A page goes on from a row, so new rows shift nothing."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from monitor.core.forecast import Driver, Level
from monitor.core.measurement import Value
from monitor.core.settings.dose import Fate
from monitor.store import schema
from monitor.store.blocks import REJECTION
from monitor.store.journal import Outcome
from monitor.store.patients import Patient
from monitor.store.schema import blocks, feature_values, planned_blocks, pulses, series, tracks


class Key(NamedTuple):
    """A row's place in its table's order."""

    time: datetime = datetime(1970, 1, 1, tzinfo=UTC)
    number: int = 0
    name: str = ""


Keyed = list[tuple[Key, dict[str, Any]]]


@dataclass(frozen=True)
class Slice:
    """At most `limit` rows that follow `after`, with a time from `since` to just before `until`."""

    limit: int
    after: Key | None = None
    since: datetime | None = None
    until: datetime | None = None
    newest_first: bool = False

    def of(self, rows: Iterable[tuple[Key, dict[str, Any]]]) -> Keyed:
        """Take this slice of rows that are at hand."""
        kept = [
            (key, row)
            for key, row in rows
            if (self.since is None or key.time >= self.since)
            and (self.until is None or key.time < self.until)
            and (
                self.after is None or (key < self.after if self.newest_first else key > self.after)
            )
        ]
        return sorted(kept, key=lambda pair: pair[0], reverse=self.newest_first)[: self.limit]

    def narrow(self, query: sa.Select[Any], when: Any, **order: Any) -> sa.Select[Any]:
        """Take this slice of a query. `order` gives a column for some fields of `Key`."""
        if self.since:
            query = query.where(when >= self.since)
        if self.until:
            query = query.where(when < self.until)
        if self.after:
            own = sa.tuple_(*order.values())
            last = tuple(getattr(self.after, name) for name in order)
            query = query.where(own < last if self.newest_first else own > last)
        columns = (column.desc() if self.newest_first else column for column in order.values())
        return query.order_by(*columns).limit(self.limit)


def newest(limit: int) -> Slice:
    return Slice(limit, newest_first=True)


def features(
    connection: sa.Connection, patient: Patient, part: Slice, feature: str | None = None
) -> Keyed:
    values = feature_values.c
    query = sa.select(
        blocks.c.start.label("time"),
        *values["feature", "value", "se", "chance", "n_trials", "method", "reason", "block"],
        *blocks.c["flags", "series"],
        *series.c["schedule", "condition"],
    ).select_from(feature_values.join(blocks).join(series))
    query = query.where(series.c.patient == patient.id)
    if feature is not None:
        query = query.where(values.feature == feature)
    order = {"time": blocks.c.start, "number": blocks.c.id, "name": values.feature}
    rows = connection.execute(part.narrow(query, blocks.c.start, **order))
    return [(Key(row.time, row.block, row.feature), row._asdict()) for row in rows]


def forecasts(connection: sa.Connection, chosen: Iterable[int], part: Slice) -> Keyed:
    """Give the forecasts of some tracks."""
    own = schema.forecasts.c
    query = sa.select(
        *own["time", "end", "state", "probability", "base_rate", "basis", "issued_at", "track"],
        *own["drivers", "levels"],
        tracks.c.model,
        (own.end <= own.issued_at).label("replayed"),
    ).join_from(schema.forecasts, tracks)
    query = part.narrow(
        query.where(own.track.in_(chosen)), own.time, time=own.time, number=own.track
    )
    return [
        (Key(row.time, row.track), _forecast(row._asdict())) for row in connection.execute(query)
    ]


def _forecast(row: dict[str, Any]) -> dict[str, Any]:
    return row | {
        "drivers": [Driver(*each) for each in row["drivers"]],
        "levels": [Level(*each) for each in row["levels"]],
    }


def alerts(
    connection: sa.Connection, patient: Patient, part: Slice, waiting: bool | None = None
) -> Keyed:
    """Give alerts in the order in which they were stored."""
    own = schema.alerts.c
    query = _alerts(patient)
    if waiting is not None:
        query = query.where(_WAITING if waiting else ~_WAITING)
    rows = connection.execute(part.narrow(query, own.time, number=own.id))
    return [(Key(number=row.id), row._asdict()) for row in rows]


_WAITING = schema.alerts.c.acknowledged_at.is_(None) & ~schema.alerts.c.replayed


def count_waiting(connection: sa.Connection, patient: Patient) -> int:
    """Count the alerts that somebody has still to acknowledge. Those found in history need none."""
    query = sa.select(sa.func.count()).where(schema.alerts.c.patient == patient.id, _WAITING)
    return connection.execute(query).scalar_one()


def acknowledge(
    connection: sa.Connection, patient: Patient, alert: int, name: str, now: datetime
) -> dict[str, Any] | None:
    """Note who saw an alert first, and give it; None if the patient has no such alert."""
    first = schema.alerts.update().filter_by(id=alert, patient=patient.id, acknowledged_at=None)
    connection.execute(first.values(acknowledged_at=now, acknowledged_by=name))
    row = connection.execute(_alerts(patient).filter_by(id=alert)).first()
    return row._asdict() if row else None


def _alerts(patient: Patient) -> sa.Select[Any]:
    names = "id", "type", "time", "replayed", "data", "acknowledged_at", "acknowledged_by"
    return sa.select(*schema.alerts.c[names]).filter_by(patient=patient.id)


def all_blocks(connection: sa.Connection, patient: Patient, part: Slice) -> Keyed:
    """Give the measured blocks, and among them the planned ones that gave no measurement."""
    # The page is chosen first, by an index, so that only its own blocks are judged.
    ids = sa.select(blocks.c.id).join(series).where(series.c.patient == patient.id)
    ids = part.narrow(ids, blocks.c.start, time=blocks.c.start, number=blocks.c.id)
    measured = _measured(connection, blocks.c.id.in_(connection.scalars(ids).all()))
    plans = planned_blocks.c
    given = sa.select(sa.func.count()).where(
        pulses.c.planned_block == plans.id, pulses.c.outcome != Fate.WITHHELD
    )
    others = sa.select(
        plans.time.label("start"),
        plans.id.label("planned_block"),
        *plans["outcome", "reason", "schedule"],
        given.scalar_subquery().label("n_pulses"),
    ).where(plans.patient == patient.id, plans.recording.is_(None))
    planned = connection.execute(part.narrow(others, plans.time, time=plans.time, number=-plans.id))
    return part.of(
        [(Key(row["start"], row["id"]), row) for row in measured]
        + [(Key(row.start, -row.planned_block), row._asdict()) for row in planned]
    )


_MEASURED = sa.select(
    *blocks.c["id", "start", "end", "n_pulses", "n_trials", "flags", "quality", "series"],
    *blocks.c["source", "version"],
    *series.c["schedule", "condition"],
    sa.case((REJECTION.is_(None), Outcome.MEASURED), else_=Outcome.REJECTED).label("outcome"),
    REJECTION.label("reason"),
).select_from(blocks.join(series))


def one_block(connection: sa.Connection, patient: Patient, block: int) -> dict[str, Any] | None:
    found = _measured(connection, (series.c.patient == patient.id) & (blocks.c.id == block))
    return found[0] if found else None


def neighbours(connection: sa.Connection, block: dict[str, Any]) -> list[int | None]:
    """Give the ids of the blocks before and after one, in its series."""
    own, start = sa.select(blocks.c.id).filter_by(series=block["series"]).limit(1), blocks.c.start
    return [
        connection.scalar(own.where(start < block["start"]).order_by(start.desc())),
        connection.scalar(own.where(start > block["start"]).order_by(start)),
    ]


def _measured(connection: sa.Connection, which: sa.ColumnElement[bool]) -> list[dict[str, Any]]:
    rows = connection.execute(_MEASURED.where(which))
    found: dict[int, dict[str, Any]] = {row.id: row._asdict() | {"features": {}} for row in rows}
    values = sa.select(feature_values).where(feature_values.c.block.in_(found))
    for row in connection.execute(values):
        found[row.block]["features"][row.feature] = Value(*row[2:])
    return list(found.values())
