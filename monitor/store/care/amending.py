"""Put right what was stored by mistake: a patient's time zone, or blocks in the wrong place."""

import os
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from monitor.core.diary import Attack, extent
from monitor.core.text import counted, listing
from monitor.store.database import Store
from monitor.store.journal import Outcome, add_audit
from monitor.store.patients import Patient
from monitor.store.schema import (
    attacks,
    blocks,
    diary_spans,
    finished_files,
    patients,
    planned_blocks,
    series,
    tracks,
)

_BLOCKS_AT_ONCE = 50  # The daemon writes to its ledger before each pulse, and must not wait long.
_LEAST_PAUSE_S = 0.02


def change_zone(connection: sa.Connection, patient: Patient, zone: ZoneInfo, now: datetime) -> None:
    """Moments stay what they are. The diary's dates stay the same dates, so their bounds move."""
    timed, moved = set(), []
    for row in connection.execute(sa.select(attacks).filter_by(patient=patient.id)).all():
        if row.earliest == row.latest:
            timed.add(row.earliest)
            continue
        earliest, latest = extent(Attack(row.earliest, row.latest).onset(patient.zone), zone)
        connection.execute(attacks.delete().filter_by(id=row.id))
        # Zones can be a whole day apart, so each is put back only once all are out.
        moved.append(row._asdict() | {"earliest": earliest, "latest": latest})

    def move(moment: datetime) -> datetime:
        day = moment.astimezone(patient.zone).date()
        is_midnight = moment == extent(day, patient.zone)[0] and moment not in timed
        return extent(day, zone)[0] if is_midnight else moment

    if moved:
        connection.execute(attacks.insert().prefix_with("OR IGNORE"), moved)
    spans = connection.execute(sa.select(diary_spans).filter_by(patient=patient.id)).all()
    connection.execute(diary_spans.delete().filter_by(patient=patient.id))
    for row in spans:
        if (start := move(row.start)) < (end := move(row.end)):
            statement = diary_spans.insert().prefix_with("OR REPLACE")
            connection.execute(statement, row._asdict() | {"start": start, "end": end})
    connection.execute(patients.update().filter_by(id=patient.id).values(timezone=zone.key))
    _end_tracks(connection, patient)
    add_audit(connection, patient, now, "time zone set", f"From {patient.zone.key} to {zone.key}.")


def choose_blocks(
    connection: sa.Connection,
    patient: Patient,
    series_ids: Sequence[int],
    block_ids: Sequence[int],
    source: str | None,
) -> list[sa.Row[Any]]:
    """Give a patient's blocks that meet all that is given. `source` is a file or a folder."""
    query = sa.select(*blocks.c["id", "series", "start", "end", "source", "recording"])
    query = query.add_columns(*series.c["schedule", "condition"]).join_from(blocks, series)
    query = query.where(series.c.patient == patient.id).order_by(blocks.c.series, blocks.c.start)
    return [
        row
        for row in connection.execute(query)
        if (not series_ids or row.series in series_ids)
        and (not block_ids or row.id in block_ids)
        and (not source or (row.source + os.sep).startswith(source.rstrip(os.sep) + os.sep))
    ]


def remove_blocks(
    store: Store, patient: Patient, chosen: Sequence[sa.Row[Any]], now: datetime
) -> None:
    """Remove blocks so that a backfill reads their files again. Pulses and raw files stay."""
    for first in range(0, len(chosen), _BLOCKS_AT_ONCE):
        with store.writing() as connection:
            began_s = time.monotonic()
            _remove(connection, patient, chosen[first : first + _BLOCKS_AT_ONCE], now)
        # SQLite keeps no queue: other writers get in only if they find the store free.
        time.sleep(max(_LEAST_PAUSE_S, time.monotonic() - began_s))


def _remove(
    connection: sa.Connection, patient: Patient, rows: Sequence[sa.Row[Any]], now: datetime
) -> None:
    ids, recordings = [row.id for row in rows], {row.recording for row in rows}
    connection.execute(blocks.delete().where(blocks.c.id.in_(ids)))

    def is_stored(recording: sa.Column[Any]) -> sa.Exists:
        own = sa.select(series.c.id).filter_by(patient=patient.id)
        # The sum keeps SQLite from walking through whole series.
        return sa.exists().where(blocks.c.recording == recording, (blocks.c.series + 0).in_(own))

    # A second export of the same data is finished too, though no block names it.
    files = finished_files.c
    stale = files.recording.in_(recordings) | ((files.n_blocks > 0) & ~is_stored(files.recording))
    connection.execute(finished_files.delete().where(files.patient == patient.id, stale))
    plans = planned_blocks.c
    emptied = planned_blocks.update().where(plans.recording.in_(recordings))
    emptied = emptied.where(plans.patient == patient.id, ~is_stored(plans.recording))
    reason = "Its values were removed with `patient remove-blocks`."
    connection.execute(emptied.values(outcome=Outcome.REJECTED, reason=reason, recording=None))
    is_empty = ~sa.exists().where(blocks.c.series == series.c.id)
    connection.execute(series.delete().where(series.c.id.in_({r.series for r in rows}), is_empty))
    _end_tracks(connection, patient)
    detail = f"{counted(len(ids), 'block')}: {listing(ids, len(ids))}."
    add_audit(connection, patient, now, "blocks removed", detail)


def _end_tracks(connection: sa.Connection, patient: Patient) -> None:
    """Issued forecasts stand. But no model finds its key, so each learns anew, as a new track."""
    connection.execute(tracks.update().filter_by(patient=patient.id).values(key=""))
