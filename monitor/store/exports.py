"""The tables that users can export."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import sqlalchemy as sa

from monitor.core.errors import InputError
from monitor.core.settings.dose import Fate
from monitor.core.text import listing
from monitor.store.blocks import REJECTION
from monitor.store.details import load_details
from monitor.store.diaries import load_diary
from monitor.store.journal import Outcome
from monitor.store.patients import Patient
from monitor.store.schema import (
    alerts,
    armings,
    audit,
    blocks,
    details,
    feature_values,
    forecasts,
    planned_blocks,
    profile,
    pulses,
    series,
    tracks,
)

_SITE = sa.func.json_extract(series.c.definition, "$.stimulation.site").label("site")
Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]


def _run(connection: sa.Connection, query: sa.Select[Any]) -> Rows:
    result = connection.execute(query)
    return list(result.keys()), result


def _blocks(connection: sa.Connection, patient: Patient) -> Rows:
    """Give the measured blocks, and among them the planned ones that gave no measurement."""
    plans = planned_blocks.c
    own = plans.patient == patient.id
    plan = plans.id.label("planned_block"), plans.time.label("planned"), plans.seed
    outcome = sa.case((REJECTION.is_(None), Outcome.MEASURED), else_=Outcome.REJECTED)
    measured = sa.select(
        *blocks.c["start", "end"],
        outcome.label("outcome"),
        REJECTION.label("reason"),
        *blocks.c["n_pulses", "n_trials", "flags"],
        *series.c["schedule", "condition"],
        blocks.c.id.label("block"),
        *plan,
        *blocks.c["series", "source", "reading", "fingerprint", "version", "quality"],
        _SITE,
    ).select_from(
        blocks.join(series).outerjoin(planned_blocks, own & (plans.recording == blocks.c.recording))
    )
    given = sa.select(sa.func.count()).where(pulses.c.planned_block == plans.id)
    others = sa.select(
        plans.time.label("start"),
        *plans["outcome", "reason", "schedule"],
        given.where(pulses.c.outcome != Fate.WITHHELD).scalar_subquery().label("n_pulses"),
        *plan,
        plans.archive.label("source"),
    ).where(own, plans.recording.is_(None))
    header = list(measured.selected_columns.keys())
    queries = measured.where(series.c.patient == patient.id).order_by(blocks.c.series), others
    rows = [row for query in queries for row in connection.execute(query).mappings()]
    return header, [list(map(row.get, header)) for row in sorted(rows, key=lambda r: r["start"])]


def _features(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        blocks.c.start.label("time"),
        *feature_values.c["feature", "value", "se", "chance", "n_trials", "method", "reason"],
        *blocks.c["end", "flags"],
        *series.c["schedule", "condition"],
        feature_values.c.block,
        *blocks.c["series", "source", "version"],
        _SITE,
    )
    query = query.select_from(feature_values.join(blocks).join(series))
    order = blocks.c.start, blocks.c.series, feature_values.c.feature
    return _run(connection, query.where(series.c.patient == patient.id).order_by(*order))


def _series(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        series.c.id.label("series"), *series.c["schedule", "condition", "definition"], _SITE
    )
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
        *forecasts.c["issued_at", "track", "version", "drivers"],
    )
    query = query.join_from(forecasts, tracks).filter_by(patient=patient.id)
    header, rows = _run(connection, query.order_by(forecasts.c.track, forecasts.c.time))
    return header, ((*row[:-1], dict(row[-1])) for row in rows)


def _alerts(connection: sa.Connection, patient: Patient) -> Rows:
    facts = ["model", "state", "probability", "base_rate", "track", "cause", "reason"]
    facts += ["feature", "series", "direction", "newest"]
    query = sa.select(alerts).filter_by(patient=patient.id).order_by(alerts.c.time, alerts.c.id)
    rows = [
        (row.time, row.type, *map(row.data.get, facts), row.replayed, row.id)
        for row in connection.execute(query)
    ]
    return ["time", "type", *facts, "replayed", "alert"], rows


def _pulses(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        *pulses.c["time", "outcome", "late_ms", "kind", "current_ma", "phase_us", "charge_uc"],
        *pulses.c["output_percent", "polarity", "sham", "planned_block"],
        planned_blocks.c.arming,
        armings.c.operator,
        pulses.c.id.label("pulse"),
    ).select_from(pulses.join(planned_blocks).join(armings))
    return _run(connection, query.where(pulses.c.patient == patient.id).order_by(pulses.c.id))


def _armings(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(
        *armings.c["start", "until", "operator", "stopped"],
        armings.c.id.label("arming"),
        armings.c.settings,
    )
    return _run(connection, query.filter_by(patient=patient.id).order_by(armings.c.id))


def _audit(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(*audit.c["time", "action", "operator", "detail"])
    return _run(connection, query.filter_by(patient=patient.id).order_by(audit.c.id))


def _profile(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(*profile.c["time", "kind", "name", "data"])
    return _run(connection, query.filter_by(patient=patient.id).order_by(profile.c.id))


def detail_rows(connection: sa.Connection, patient: Patient, name: str | None) -> Rows:
    """Give one kind of array from every block that has it, with a row for each number."""
    own = details.join(blocks).join(series)
    mine = series.c.patient == patient.id
    query = sa.select(*blocks.c["id", "start", "series"], series.c.condition, _SITE).select_from(
        own
    )
    found = connection.execute(
        query.where(mine, details.c.name == name).order_by(blocks.c.start)
    ).all()
    if not name or not found:
        names = sa.select(details.c.name).distinct().select_from(own).where(mine)
        known = listing(sorted(connection.scalars(names)), 40) or "none"
        raise InputError(f"`export details` needs --feature, with one of this patient's: {known}.")

    def rows() -> Iterator[Sequence[Any]]:
        for block, start, *rest in found:
            detail = load_details(connection, block, [name])[name]
            for place, value in zip(
                product(*detail.axes.values()), detail.values.ravel(), strict=True
            ):
                number = None if math.isnan(value) else float(f"{value:.7g}")
                yield start, *place, number, detail.unit, block, *rest

    axes = load_details(connection, found[0].id, [name])[name].axes
    return ["time", *axes, "value", "unit", "block", "series", "condition", "site"], rows()


EXPORTS: dict[str, Callable[[sa.Connection, Patient], Rows]] = {
    "blocks": _blocks,
    "features": _features,
    "series": _series,
    "diary": _diary,
    "forecasts": _forecasts,
    "alerts": _alerts,
    "pulses": _pulses,
    "armings": _armings,
    "audit": _audit,
    "profile": _profile,
}
