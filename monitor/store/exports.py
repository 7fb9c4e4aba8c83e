"""The tables that users can export."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from monitor.store.diaries import load_diary
from monitor.store.patients import Patient
from monitor.store.schema import alerts, blocks, feature_values, forecasts, series, tracks

Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]


def _run(connection: sa.Connection, query: sa.Select[Any]) -> Rows:
    result = connection.execute(query)
    return list(result.keys()), result


def _blocks(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        *blocks.c["start", "end", "n_pulses", "n_trials", "flags"],
        *series.c["schedule", "condition"],
        blocks.c.id.label("block"),
        *blocks.c["series", "source", "reading", "fingerprint", "version", "quality"],
    )
    query = query.join_from(blocks, series).filter_by(patient=patient.id)
    return _run(connection, query.order_by(blocks.c.start, blocks.c.series))


def _features(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        blocks.c.start.label("time"),
        *feature_values.c["feature", "value", "se", "chance", "n_trials", "method", "reason"],
        blocks.c.flags,
        *series.c["schedule", "condition"],
        feature_values.c.block,
        *blocks.c["series", "source", "version"],
    )
    query = query.select_from(feature_values.join(blocks).join(series))
    order = blocks.c.start, blocks.c.series, feature_values.c.feature
    return _run(connection, query.where(series.c.patient == patient.id).order_by(*order))


def _series(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(series.c.id.label("series"), *series.c["schedule", "condition", "definition"])
    return _run(connection, query.where(series.c.patient == patient.id).order_by(series.c.id))


def _diary(connection: sa.Connection, patient: Patient) -> Rows:
    # A date stays a date, so that the export can be imported again.
    attacks = load_diary(connection, patient).attacks
    return ["onset"], [(attack.onset(patient.zone),) for attack in attacks]


def _forecasts(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        *forecasts.c["time", "end", "state", "probability", "base_rate", "basis"],
        tracks.c.model,
        (forecasts.c.end <= forecasts.c.issued_at).label("replayed"),
        *forecasts.c["issued_at", "track", "version"],
    )
    query = query.join_from(forecasts, tracks).filter_by(patient=patient.id)
    return _run(connection, query.order_by(forecasts.c.track, forecasts.c.time))


def _alerts(connection: sa.Connection, patient: Patient) -> Rows:
    facts = ["model", "state", "probability", "base_rate", "track"]
    query = sa.select(alerts).filter_by(patient=patient.id).order_by(alerts.c.time, alerts.c.id)
    rows = [
        (row.time, row.type, *map(row.data.get, facts), row.replayed, row.id)
        for row in connection.execute(query)
    ]
    return ["time", "type", *facts, "replayed", "alert"], rows


EXPORTS: dict[str, Callable[[sa.Connection, Patient], Rows]] = {
    "blocks": _blocks,
    "features": _features,
    "series": _series,
    "diary": _diary,
    "forecasts": _forecasts,
    "alerts": _alerts,
}
