"""Make a backup's copy fit to take over: no pulse is forgotten, and nothing is left running."""

from collections import Counter
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import iso
from monitor.store.database import insert
from monitor.store.history import all_patients
from monitor.store.journal import Outcome, add_audit, change_arming, change_block
from monitor.store.patients import ensure_patient, require_patient
from monitor.store.schema import (
    alerts,
    armings,
    attacks,
    audit,
    blocks,
    boots,
    patients,
    planned_blocks,
    profile,
    pulses,
)

RESTORED, WITH_GAP = "restored", "restored without ledger"  # The audit log's actions.
_CUT_OFF = "The store was restored from a backup that was made meanwhile."
Row = dict[str, Any]


def continues(old: sa.Connection, new: sa.Connection) -> bool:
    """Tell whether `old` is the store that the backup was made of, with all pulses since."""
    people = sa.select(*patients.c["id", "created_at"])
    # A spare computer's store began as such a restore, and knows nothing of the first one's pulses.
    gaps = sa.select(audit.c.time).filter_by(action=WITH_GAP)
    newest = sa.select(sa.func.max(pulses.c.id))
    return (
        not set(new.execute(people)).isdisjoint(old.execute(people))
        and set(old.scalars(gaps)) <= set(new.scalars(gaps))
        and (old.scalar(newest) or 0) >= (new.scalar(newest) or 0)
    )


def carry_ledger(new: sa.Connection, old: sa.Connection, now: datetime) -> int:
    """Add the armings, planned blocks, pulses and audit lines that only `old` has.

    Attacks and findings come too, since they stop a bed and set its dose. Rows are matched by their
    times, since the two stores may have used one id for different ones. Give the number of pulses
    that were added.
    """
    for row in old.execute(sa.select(boots)).mappings():
        new.execute(boots.insert().prefix_with("OR REPLACE"), dict(row))
    owners = sa.union(*(sa.select(table.c.patient) for table in (armings, audit)))
    names, named = {}, {*old.scalars(owners), *new.scalars(sa.select(patients.c.id))}
    for patient in (each for each in all_patients(old) if each.id in named):
        ensure_patient(new, patient, now)
        names[patient.id] = require_patient(new, patient.id).id

    def rows(table: sa.Table, *where: Any) -> dict[int, Row]:
        found = old.execute(sa.select(table).where(*where).order_by(table.c.id)).mappings().all()
        return {row["id"]: {**row, "id": None, "patient": names[row["patient"]]} for row in found}

    _carry_audit(new, list(rows(audit).values()))
    _carry_profile(new, list(rows(profile, profile.c.patient.in_(names)).values()))
    for attack in rows(attacks, attacks.c.patient.in_(names)).values():
        new.execute(attacks.insert().prefix_with("OR IGNORE"), attack)
    block_ids = _carry_blocks(new, rows(planned_blocks), _carry_armings(new, rows(armings)))
    counts = sa.select(pulses.c.planned_block, sa.func.count()).group_by(pulses.c.planned_block)
    known, n_added = Counter({row[0]: row[1] for row in new.execute(counts)}), 0
    for old_id, count in old.execute(counts).all():
        if count > known[block := block_ids[old_id]]:
            later = list(rows(pulses, pulses.c.planned_block == old_id).values())[known[block] :]
            new.execute(pulses.insert(), [row | {"planned_block": block} for row in later])
            n_added += len(later)
    _carry_counters(new, old)
    return n_added


def close_records(
    connection: sa.Connection, made: datetime, now: datetime, *, has_gap: bool
) -> None:
    """End what was going on at the backup, which the daemon would else report as a new crash."""
    running = planned_blocks.update().filter_by(outcome=Outcome.RUNNING)
    connection.execute(running.values(outcome=Outcome.ABORTED, reason=_CUT_OFF))
    for row in connection.execute(sa.select(armings).filter_by(stopped=None)).all():
        # Later blocks may well have been given, so they must not be written down as missed.
        until = max(row.start, min(row.until, made))
        change_arming(connection, row.id, stopped=_CUT_OFF, until=until)
    detail = f"From a backup of {iso(made.replace(microsecond=0))}."
    detail += " Pulses since then may be missing from the ledger." * has_gap
    for patient in all_patients(connection):
        add_audit(connection, patient, now, WITH_GAP if has_gap else RESTORED, detail)


def last_gap(connection: sa.Connection) -> datetime | None:
    """Give when a restore last lost pulses. That holds also for patients whom the backup lacked."""
    return connection.scalar(sa.select(sa.func.max(audit.c.time)).filter_by(action=WITH_GAP))


def _carry_counters(new: sa.Connection, old: sa.Connection) -> None:
    """The number of a block or an alert that others have seen must not come to mean another."""
    query = "SELECT name, seq FROM sqlite_sequence"
    own = {row.name: row.seq for row in new.exec_driver_sql(query)}
    for name, last in old.exec_driver_sql(query).all():
        if name in (blocks.name, alerts.name) and last > own.get(name, 0):
            new.exec_driver_sql("DELETE FROM sqlite_sequence WHERE name = ?", (name,))
            new.exec_driver_sql("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, last))


def _carry_audit(new: sa.Connection, rows: list[Row]) -> None:
    key = "patient", "time", "action", "detail"
    known = set(map(tuple, new.execute(sa.select(*audit.c[key]))))
    if later := [row for row in rows if tuple(map(row.get, key)) not in known]:
        new.execute(audit.insert(), later)


def _carry_profile(new: sa.Connection, rows: list[Row]) -> None:
    key = "patient", "kind", "name", "time"
    known = Counter(map(tuple, new.execute(sa.select(*profile.c[key]))))
    for row in rows:
        known[same := tuple(map(row.get, key))] -= 1
        if known[same] < 0:
            new.execute(profile.insert(), row)


def _carry_armings(new: sa.Connection, rows: dict[int, Row]) -> dict[int, int]:
    known = {(row.patient, row.start): row for row in new.execute(sa.select(armings))}
    ids = {}
    for old_id, row in rows.items():
        same = known.get((row["patient"], row["start"]))
        ids[old_id] = same.id if same else insert(new, armings, row)
        if same and row["stopped"] != _CUT_OFF:
            change_arming(new, same.id, until=row["until"], stopped=row["stopped"] or same.stopped)
    return ids


def _carry_blocks(
    new: sa.Connection, rows: dict[int, Row], arming_ids: dict[int, int]
) -> dict[int, int]:
    known = {(row.arming, row.time): row for row in new.execute(sa.select(planned_blocks))}
    stored, ids = set(new.scalars(sa.select(blocks.c.recording))), {}
    for old_id, row in rows.items():
        row["arming"] = arming_ids[row["arming"]]
        if row["recording"] and row["recording"] not in stored:
            # Its values are not in the backup. The daemon measures its raw file again.
            row |= {"recording": None, "attempts": 0} | (
                {"outcome": Outcome.RECORDED, "reason": None}
                if row["archive"]
                else {"outcome": Outcome.REJECTED, "reason": "Its values were lost in a restore."}
            )
        same = known.get((row["arming"], row["time"]))
        ids[old_id] = same.id if same else insert(new, planned_blocks, row)
        if same and same.outcome == Outcome.RUNNING:
            change_block(new, same.id, **row | {"id": same.id})
    return ids
