"""What the daemon did: armings, planned blocks, the audit log, and technical alerts."""

from collections.abc import Sequence
from datetime import datetime
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from monitor.store.patients import Patient
from monitor.store.schema import armings, audit, planned_blocks, pulses


class Outcome(StrEnum):
    """A planned block passes through the first two, and ends as one of the others."""

    RUNNING = "running"
    RECORDED = "recorded"
    MEASURED = "measured"
    REJECTED = "rejected"
    ABORTED = "aborted"
    MISSED = "missed"


def add_audit(
    connection: sa.Connection,
    patient: Patient,
    time: datetime,
    action: str,
    detail: str,
    operator: str | None = None,
) -> None:
    row = {"time": time, "action": action, "operator": operator, "detail": detail}
    connection.execute(audit.insert(), row | {"patient": patient.id})


def last_arming(connection: sa.Connection, patient: Patient) -> sa.Row[Any] | None:
    """Give the newest arming, with the time of its last block that is accounted for."""
    accounted = sa.select(sa.func.max(planned_blocks.c.time))
    accounted = accounted.where(planned_blocks.c.arming == armings.c.id)
    query = sa.select(armings, accounted.scalar_subquery().label("accounted"))
    query = query.where(armings.c.patient == patient.id).order_by(armings.c.id.desc())
    return connection.execute(query.limit(1)).first()


def change_arming(connection: sa.Connection, arming: int, **changes: Any) -> None:
    connection.execute(armings.update().filter_by(id=arming).values(changes))


def change_block(connection: sa.Connection, block: int, **changes: Any) -> None:
    connection.execute(planned_blocks.update().filter_by(id=block).values(changes))


def blocks_that_are(
    connection: sa.Connection, outcome: Outcome, patient: Patient | None = None
) -> Sequence[sa.Row[Any]]:
    query = sa.select(planned_blocks).filter_by(outcome=outcome).order_by(planned_blocks.c.id)
    return connection.execute(query.filter_by(patient=patient.id) if patient else query).all()


def last_block(connection: sa.Connection, patient: Patient) -> dict[str, Any] | None:
    query = sa.select(*planned_blocks.c["time", "outcome", "reason"]).filter_by(patient=patient.id)
    row = connection.execute(query.order_by(planned_blocks.c.id.desc()).limit(1)).first()
    return row._asdict() if row else None


def archived_before(connection: sa.Connection, time: datetime) -> Sequence[Any]:
    """Give the old blocks whose raw files can go. Aborted ones stay: they may show why."""
    blocks = planned_blocks.c
    done = blocks.outcome.in_([Outcome.MEASURED, Outcome.REJECTED]), blocks.recording.is_not(None)
    query = sa.select(blocks.id, blocks.archive).where(blocks.archive.is_not(None), *done)
    return connection.execute(query.where(blocks.time < time)).all()


def failed_since(
    connection: sa.Connection, patient: Patient, schedule: str, time: datetime
) -> bool:
    """Tell whether a later block of a schedule had pulses, and came to no result."""
    own = planned_blocks.c
    query = sa.select(own.id).filter_by(patient=patient.id, schedule=schedule).limit(1)
    query = query.where(own.time >= time, own.outcome != Outcome.MEASURED)
    return bool(connection.scalar(query.where(sa.exists().where(pulses.c.planned_block == own.id))))
