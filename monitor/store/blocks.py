"""Store each measured block once, however often and under whatever name it is offered."""

import json
import zlib
from collections import Counter
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.measurement import Measurement, Preview
from monitor.core.version import __version__
from monitor.store.corrections import Corrections, save_corrections
from monitor.store.database import insert
from monitor.store.details import save_details
from monitor.store.patients import Patient
from monitor.store.schema import blocks, feature_values, previews, series
from monitor.store.series import NO_RESPONSE, Protocol, series_of

# Two exports of the same data differ by no more than their rounding.
_SAME_VALUE = 0.01
_SAME_TIME = timedelta(seconds=1)

# Why forecasts can use none of a block's values; NULL if they can.
REJECTION = sa.func.coalesce(
    sa.select(sa.func.min(feature_values.c.reason))
    .where(feature_values.c.block == blocks.c.id)
    .having(sa.func.count(feature_values.c.value) == 0)
    .scalar_subquery(),
    sa.case((NO_RESPONSE, "nothing is locked to the stimuli")),
)


class OverlapError(InputError):
    """A block at the time of a different one. Its transaction must be undone."""


@dataclass(frozen=True)
class Origin:
    """Where measurements came from."""

    source: str
    recording: str  # Its fingerprint.
    reading: Corrections


def save_measurements(
    connection: sa.Connection,
    protocol: Protocol,
    origin: Origin,
    measurements: list[Measurement],
    now: datetime,
) -> Counter[str]:
    """Store one source's measurements; count them as "new", "updated" or "unchanged"."""
    counts: Counter[str] = Counter()
    save_corrections(connection, protocol.patient, origin.recording, origin.reading)
    # A corrected zone or start moves blocks, perhaps onto each other's old times.
    corrected = [_remove_misread(connection, protocol, origin, each) for each in measurements]
    for measurement, was_corrected in zip(measurements, corrected, strict=True):
        start, end = _extent(measurement)
        query = _alike(protocol, measurement).where(_overlaps(start, end))
        found = connection.execute(query.add_columns(series.c.definition))
        rows = [row for row in found if not _interleaved(row, measurement)]
        if any(_holds_already(connection, row, origin, measurement) for row in rows):
            counts["unchanged"] += 1
            continue
        for row in rows:
            is_own = row.fingerprint == measurement.fingerprint or (
                row.source == origin.source and abs(row.start - start) <= _SAME_TIME
            )
            # Joined files are cut into blocks anew, and each file brings those that begin in it.
            joined = measurement.quality.get("read_with", ())
            is_recut = joined and row.recording in (origin.recording, *joined)
            if not is_recut and (not is_own or row.end > end + _SAME_TIME):
                raise OverlapError(
                    f"{origin.source}: its block at {iso(start)} overlaps a different one from "
                    f"{row.source}. Check the patient and both files' times; --start sets a time."
                )
            connection.execute(blocks.delete().filter_by(id=row.id))
        _insert(connection, protocol, origin, measurement, now)
        counts["updated" if rows or was_corrected else "new"] += 1
    return counts


def is_corrected(connection: sa.Connection, patient: Patient, origin: Origin) -> bool:
    """Tell whether some of a recording's stored blocks were read with other options."""
    query = sa.select(blocks.c.reading).join(series).where(blocks.c.recording == origin.recording)
    readings = connection.scalars(query.where(series.c.patient == patient.id))
    return any(reading != origin.reading for reading in readings.all())


def rejections(connection: sa.Connection, patient: Patient, recording: str) -> list[str | None]:
    """Give `REJECTION` for each block of a recording, sham aside."""
    query = sa.select(REJECTION).select_from(blocks.join(series))
    query = query.where(series.c.patient == patient.id, series.c.condition != "sham")
    return list(connection.scalars(query.where(blocks.c.recording == recording)))


def load_preview(connection: sa.Connection, block: int) -> Preview | None:
    data = connection.scalar(sa.select(previews.c.data).filter_by(block=block))
    return Preview(**json.loads(zlib.decompress(data))) if data else None


def _extent(measurement: Measurement) -> tuple[datetime, datetime]:
    if measurement.start is None:
        raise ValueError("a block without a start cannot be stored")
    return measurement.start, measurement.start + timedelta(seconds=measurement.duration_s)


def _alike(protocol: Protocol, measurement: Measurement) -> sa.Select[Any]:
    same = series.c.patient == protocol.patient.id, series.c.protocol == protocol.key(measurement)
    return sa.select(blocks).join(series).where(*same)


def _overlaps(start: datetime, end: datetime) -> sa.ColumnElement[bool]:
    # A series' blocks do not overlap, so the search need not go through all the earlier ones.
    other = blocks.alias()
    latest = sa.select(sa.func.max(other.c.start)).where(other.c.series == series.c.id)
    since = latest.where(other.c.start <= start).correlate(series).scalar_subquery()
    earliest = sa.func.coalesce(since, sa.literal(start, blocks.c.start.type))
    return sa.and_(blocks.c.start >= earliest, blocks.c.start <= end, blocks.c.end >= start)


def _stimulation(setup: dict[str, Any]) -> tuple[str, str] | None:
    given = setup.get("stimulation")
    return given and (given["site"], given["dose"])


def _interleaved(row: sa.Row[Any], measurement: Measurement) -> bool:
    """Tell whether a stored block is of other pulses, at another site or intensity."""
    differs = _stimulation(row.definition) != _stimulation(measurement.setup)
    return differs and row.fingerprint != measurement.fingerprint


def _remove_misread(
    connection: sa.Connection, protocol: Protocol, origin: Origin, measurement: Measurement
) -> bool:
    """Remove this block where it is stored with another time or unit; tell whether it was."""
    same = blocks.c.recording == origin.recording, blocks.c.fingerprint == measurement.fingerprint
    misread = [
        row.id
        for row in connection.execute(_alike(protocol, measurement).where(*same))
        if row.reading != origin.reading
        and (row.start, row.reading.get("unit")) != (measurement.start, origin.reading.get("unit"))
    ]
    return bool(connection.execute(blocks.delete().where(blocks.c.id.in_(misread))).rowcount)


def _holds_already(
    connection: sa.Connection, row: sa.Row[Any], origin: Origin, measurement: Measurement
) -> bool:
    """Tell whether a stored block is this one, or a longer copy of it."""
    start, end = _extent(measurement)
    earlier = {row.recording, *row.quality.get("read_with", ())}
    if earlier > {origin.recording, *measurement.quality.get("read_with", ())}:
        return True  # It was measured with a neighbouring file that is not offered now.
    if abs(row.start - start) > _SAME_TIME:
        return False
    is_overridden = row.quality.get("override") != measurement.quality.get("override")
    if is_overridden and row.recording == origin.recording:
        return False
    if row.fingerprint == measurement.fingerprint and row.end > end:
        return not measurement.quality.get("read_with")
    if (given := _stimulation(measurement.setup)) and given != _stimulation(row.definition):
        return False  # Its site or intensity was corrected, so it moves to another series.
    if abs(row.end - end) > _SAME_TIME:
        return False
    stored = connection.execute(sa.select(feature_values).filter_by(block=row.id))
    pairs = [(old.value, measurement.features[old.feature].value) for old in stored]
    agree = all(
        a == b if None in (a, b) else abs(a - b) <= _SAME_VALUE * max(1, abs(a)) for a, b in pairs
    )
    if row.source == origin.source or row.fingerprint == measurement.fingerprint:
        agree &= row.n_trials >= measurement.n_trials  # A growing file completes its last trial.
    return agree and row.n_pulses == measurement.n_pulses


def _insert(
    connection: sa.Connection,
    protocol: Protocol,
    origin: Origin,
    measurement: Measurement,
    now: datetime,
) -> None:
    start, end = _extent(measurement)
    kept = ("n_pulses", "n_trials", "flags", "quality", "fingerprint")
    row = {name: getattr(measurement, name) for name in kept} | {
        "series": series_of(connection, protocol, measurement),
        "start": start,
        "end": end,
        **asdict(origin),
        "version": __version__,
        "stored_at": now,
    }
    block_id = insert(connection, blocks, row)
    values = measurement.features.items()
    rows = [{"block": block_id, "feature": name, **asdict(value)} for name, value in values]
    connection.execute(feature_values.insert(), rows)
    save_details(connection, block_id, measurement.details)
    if measurement.preview:
        text = json.dumps(vars(measurement.preview), separators=(",", ":"))
        connection.execute(
            previews.insert(), {"block": block_id, "data": zlib.compress(text.encode())}
        )
