"""All the rows of one patient: count them, copy them to a store of their own, or erase them."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa

from monitor.core.settings.dose import Fate
from monitor.store.database import Store
from monitor.store.patients import Patient, erase_patient
from monitor.store.schema import attacks, blocks, boots, metadata, patients, pulses, series

_ROWS_AT_ONCE = 200


def owned(table: sa.Table, patient: Patient) -> sa.ColumnElement[bool]:
    """Select a patient's rows by following the foreign keys, so that no new table is forgotten."""
    if table is patients:
        return patients.c.id == patient.id
    if table is boots:
        return boots.c.id.in_(sa.select(pulses.c.boot).where(owned(pulses, patient)))
    key = min(table.foreign_keys, key=lambda each: each.column.table is not patients)
    return key.parent.in_(sa.select(key.column).where(owned(key.column.table, patient)))


def summary(connection: sa.Connection, patient: Patient) -> dict[str, Any]:
    span = sa.func.count(), sa.func.min(blocks.c.start), sa.func.max(blocks.c.end)
    query = sa.select(*span).join_from(blocks, series).where(series.c.patient == patient.id)
    n_blocks, first, last = connection.execute(query).one()
    count = sa.select(sa.func.count())
    return {
        "patient": patient.id,
        "timezone": patient.zone.key,
        "simulated": patient.simulated,
        "n_blocks": n_blocks,
        "first": first,
        "last": last,
        "n_attacks": connection.scalar(count.where(attacks.c.patient == patient.id)),
        "n_pulses": connection.scalar(count.where(*_given(patient))),
    }


def last_pulse(connection: sa.Connection, patient: Patient) -> datetime | None:
    return connection.scalar(sa.select(sa.func.max(pulses.c.time)).where(*_given(patient)))


def copy_patient(source: sa.Connection, target: sa.Connection, patient: Patient) -> None:
    """Copy row by row into an empty store, which thus never held a byte of anybody else's."""
    for table in metadata.sorted_tables:
        rows = source.execute(sa.select(table).where(owned(table, patient))).mappings()
        for part in rows.partitions(_ROWS_AT_ONCE):
            target.execute(table.insert(), [dict(row) for row in part])


def wipe_patient(store: Store, patient: Patient) -> None:
    """Erase a patient from the file and its log. The id goes last, so that this can be repeated."""
    with store.writing() as connection:
        row = connection.execute(sa.select(patients).filter_by(id=patient.id)).mappings().one()
        _erase(connection, patient)
        connection.execute(patients.insert(), dict(row))
    store.scrub()  # Secure deletion misses the copies that earlier changes left in spare room.
    with store.writing() as connection:
        _erase(connection, patient)
    store.empty_log()


def _erase(connection: sa.Connection, patient: Patient) -> None:
    connection.exec_driver_sql("PRAGMA secure_delete = ON")
    erase_patient(connection, patient)


def _given(patient: Patient) -> tuple[sa.ColumnElement[bool], ...]:
    return pulses.c.patient == patient.id, pulses.c.outcome != Fate.WITHHELD
