"""Store each measured block once, however often and under whatever name it is offered."""

from collections import Counter
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.measurement import Measurement
from monitor.core.version import __version__
from monitor.store.database import insert
from monitor.store.schema import blocks, feature_values, series
from monitor.store.series import Protocol, series_of

# Two exports of the same data differ by no more than their rounding.
_SAME_VALUE = 0.01
_SAME_TIME = timedelta(seconds=1)


class OverlapError(InputError):
    """A block at the time of a different one. Its transaction must be undone."""


@dataclass(frozen=True)
class Origin:
    """Where measurements came from, and what the user said about that source."""

    source: str
    file_start: str | None = None  # As the file itself gives it.
    start: str | None = None
    timezone: str | None = None
    unit: str | None = None


def save_measurements(
    connection: sa.Connection,
    protocol: Protocol,
    origin: Origin,
    measurements: list[Measurement],
    now: datetime,
) -> Counter[str]:
    """Store one source's measurements; count them as "new", "updated" or "unchanged"."""
    counts: Counter[str] = Counter()
    # A corrected zone or start moves blocks, perhaps onto each other's old times.
    settled = [_settle_time(connection, protocol, origin, each) for each in measurements]
    for measurement, was_moved in settled:
        start, end = _extent(measurement)
        query = _alike(protocol, measurement).where(blocks.c.start <= end, blocks.c.end >= start)
        rows = connection.execute(query).all()
        if any(_holds_already(connection, row, origin, measurement) for row in rows):
            counts["unchanged"] += 1
            continue
        for row in rows:
            is_own = row.fingerprint == measurement.fingerprint or (
                row.source == origin.source and abs(row.start - start) <= _SAME_TIME
            )
            if not is_own or row.n_pulses > measurement.n_pulses:
                raise OverlapError(
                    f"{origin.source}: its block at {iso(start)} overlaps a different one from "
                    f"{row.source}. Check the patient and both files' times; --start sets a time."
                )
            connection.execute(blocks.delete().filter_by(id=row.id))
        _insert(connection, protocol, origin, measurement, now)
        counts["updated" if rows or was_moved else "new"] += 1
    return counts


def _extent(measurement: Measurement) -> tuple[datetime, datetime]:
    if measurement.start is None:
        raise ValueError("a block without a start cannot be stored")
    return measurement.start, measurement.start + timedelta(seconds=measurement.duration_s)


def _alike(protocol: Protocol, measurement: Measurement) -> sa.Select[Any]:
    same = series.c.patient == protocol.patient.id, series.c.protocol == protocol.key(measurement)
    return sa.select(blocks).join(series).where(*same)


def _settle_time(
    connection: sa.Connection, protocol: Protocol, origin: Origin, measurement: Measurement
) -> tuple[Measurement, bool]:
    """Where these data are stored under another time, keep the time that the user vouched for.

    Gives the measurement at that time, and whether the stored block was removed.
    """

    def authority(reading: dict[str, Any]) -> int:
        return 2 if reading["start"] else 1 if reading["timezone"] else 0

    query = _alike(protocol, measurement).where(blocks.c.fingerprint == measurement.fingerprint)
    told = asdict(origin)
    rows = [
        row for row in connection.execute(query) if row.reading["file_start"] == origin.file_start
    ]
    if len(rows) != 1 or rows[0].start == measurement.start:  # Flat or looped data name no block.
        return measurement, False
    (row,) = rows
    if all(row.reading[key] == told[key] for key in ("start", "timezone")):
        return measurement, False
    if authority(told) < authority(row.reading):
        return replace(measurement, start=row.start), False
    connection.execute(blocks.delete().filter_by(id=row.id))
    return measurement, True


def _holds_already(
    connection: sa.Connection, row: sa.Row[Any], origin: Origin, measurement: Measurement
) -> bool:
    """Tell whether a stored block is this one, or a longer copy of it."""
    start, end = _extent(measurement)
    if row.fingerprint == measurement.fingerprint and row.n_pulses > measurement.n_pulses:
        return True
    if max(abs(row.start - start), abs(row.end - end)) > _SAME_TIME:
        return False
    if row.fingerprint == measurement.fingerprint and origin.unit is None and row.reading["unit"]:
        return row.n_pulses == measurement.n_pulses  # The unit that the user gave stands.
    stored = connection.execute(sa.select(feature_values).filter_by(block=row.id))
    pairs = [(old.value, measurement.features[old.feature].value) for old in stored]
    agree = all(a == b if None in (a, b) else abs(a - b) <= _SAME_VALUE for a, b in pairs)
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
    reading = asdict(origin)
    row = {name: getattr(measurement, name) for name in kept} | {
        "series": series_of(connection, protocol, measurement),
        "start": start,
        "end": end,
        "source": reading.pop("source"),
        "reading": reading,
        "version": __version__,
        "stored_at": now,
    }
    block_id = insert(connection, blocks, row)
    values = measurement.features.items()
    rows = [{"block": block_id, "feature": name, **asdict(value)} for name, value in values]
    connection.execute(feature_values.insert(), rows)
