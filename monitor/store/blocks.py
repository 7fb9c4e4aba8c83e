"""Measured blocks: each stored once, in the series of the values that it can be compared with."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import iso
from monitor.core.measurement import Flag, Measurement
from monitor.core.schedule import Schedule
from monitor.core.settings import digest
from monitor.core.version import __version__
from monitor.store.database import find_or_add, insert
from monitor.store.patients import Patient
from monitor.store.schema import blocks, feature_values, series

_SAME_VALUE = 0.02  # Two exports of the same data differ by no more than their rounding.


@dataclass(frozen=True)
class Origin:
    """Where measurements came from, and how they were made."""

    source: str
    schedule: Schedule
    events: tuple[str, ...] = ()  # Chosen by the user, in place of the schedule's.
    reading: dict[str, Any] = field(default_factory=dict)


@dataclass
class Saved:
    """What became of a source's measurements."""

    counts: Counter[str] = field(default_factory=Counter)  # "new", "updated" and "unchanged".
    clashes: list[str] = field(default_factory=list)


def save_measurements(
    connection: sa.Connection,
    patient: Patient,
    origin: Origin,
    measurements: list[Measurement],
    now: datetime,
) -> Saved:
    """Store one source's measurements. A block is replaced only from its own source."""
    saved = Saved()
    # A corrected time zone or start moves blocks, perhaps onto each other's old times.
    moved = [_remove_misdated(connection, patient, origin, each) for each in measurements]
    for measurement, was_moved in zip(measurements, moved, strict=True):
        start, end = _extent(measurement)
        overlapping = connection.execute(
            _alike(patient, origin, measurement).where(blocks.c.start <= end, blocks.c.end >= start)
        ).all()
        if any(_is_repeat(connection, row, origin, measurement) for row in overlapping):
            saved.counts["unchanged"] += 1
            continue
        others = [
            row
            for row in overlapping
            if row.source != origin.source or row.n_pulses > measurement.n_pulses
        ]
        if others:
            saved.clashes.append(
                f"its block at {iso(start)} overlaps a different one from {others[0].source}"
            )
            continue
        connection.execute(blocks.delete().where(blocks.c.id.in_([row.id for row in overlapping])))
        _insert(connection, patient, origin, measurement, now)
        saved.counts["updated" if overlapping or was_moved else "new"] += 1
    return saved


def usable_values(connection: sa.Connection, patient: Patient) -> list[dict[str, Any]]:
    """Give the values that say something about the brain: no sham, and none without a response."""
    values = feature_values.c
    query = (
        sa.select(blocks.c.series, blocks.c.end, blocks.c.flags)
        .add_columns(values.feature, values.value, values.se, values.chance)
        .select_from(feature_values.join(blocks).join(series))
        .where(series.c.patient == patient.id, series.c.condition != "sham")
        .where(values.value.is_not(None))
        .order_by(blocks.c.end, blocks.c.series, values.feature)
    )
    rows = connection.execute(query).mappings()
    return [dict(row) for row in rows if Flag.NO_RESPONSE not in row["flags"]]


def count_series(connection: sa.Connection, patient: Patient, schedule: Schedule) -> int:
    """Count the series, sham aside, that hold a patient's blocks of one schedule."""
    query = sa.select(sa.func.count(blocks.c.series.distinct())).join_from(blocks, series)
    query = query.where(series.c.patient == patient.id, series.c.schedule == schedule.name)
    return connection.execute(query.where(series.c.condition != "sham")).scalar_one()


def _extent(measurement: Measurement) -> tuple[datetime, datetime]:
    if measurement.start is None:
        raise ValueError("a block without a start cannot be stored")
    return measurement.start, measurement.start + timedelta(seconds=measurement.duration_s)


def _protocol(origin: Origin, measurement: Measurement) -> str:
    # Defaults are left out, so that a version with a new setting continues the old series.
    settings = origin.schedule.analysis_settings(with_defaults=False)
    return digest([settings, origin.events, measurement.condition, measurement.setup["channels"]])


def _alike(patient: Patient, origin: Origin, measurement: Measurement) -> sa.Select[Any]:
    """Select the blocks that would be this one, if they had its time."""
    return (
        sa.select(blocks)
        .join(series)
        .where(series.c.patient == patient.id, series.c.protocol == _protocol(origin, measurement))
    )


def _remove_misdated(
    connection: sa.Connection, patient: Patient, origin: Origin, measurement: Measurement
) -> bool:
    same = blocks.c.source == origin.source, blocks.c.fingerprint == measurement.fingerprint
    rows = connection.execute(_alike(patient, origin, measurement).where(*same)).all()
    if any(row.start == measurement.start for row in rows):
        return False
    misdated = [row.id for row in rows if row.reading != origin.reading]
    connection.execute(blocks.delete().where(blocks.c.id.in_(misdated)))
    return bool(misdated)


def _is_repeat(
    connection: sa.Connection, row: sa.Row[Any], origin: Origin, measurement: Measurement
) -> bool:
    if (row.n_pulses, row.n_trials) != (measurement.n_pulses, measurement.n_trials):
        return False
    if row.fingerprint == measurement.fingerprint or row.source == origin.source:
        return row.fingerprint == measurement.fingerprint
    query = sa.select(feature_values).where(feature_values.c.block == row.id)
    pairs = [
        (old.value, measurement.features[old.feature].value) for old in connection.execute(query)
    ]
    return all(a == b if None in (a, b) else abs(a - b) <= _SAME_VALUE for a, b in pairs)


def _insert(
    connection: sa.Connection,
    patient: Patient,
    origin: Origin,
    measurement: Measurement,
    now: datetime,
) -> None:
    protocol = _protocol(origin, measurement)
    definition = {
        "settings": origin.schedule.analysis_settings(with_defaults=True),
        "events": origin.events,
        **measurement.setup,
    }
    series_id = find_or_add(
        connection,
        series,
        {"patient": patient.id, "key": digest([protocol, measurement.setup])},
        protocol=protocol,
        schedule=origin.schedule.name,
        condition=measurement.condition,
        definition=definition,
    )
    start, end = _extent(measurement)
    kept = ("n_pulses", "n_trials", "flags", "quality", "fingerprint")
    row = {name: getattr(measurement, name) for name in kept}
    row |= {"series": series_id, "start": start, "end": end, "version": __version__}
    row |= {"source": origin.source, "reading": origin.reading, "stored_at": now}
    block_id = insert(connection, blocks, row)
    connection.execute(
        feature_values.insert(),
        [
            {"block": block_id, "feature": name, **asdict(value)}
            for name, value in measurement.features.items()
        ],
    )
