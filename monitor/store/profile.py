"""What has been found out about a patient, such as a motor threshold. The newest entry holds."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from monitor.store.patients import Patient
from monitor.store.schema import profile

THRESHOLD, LATENCY = "motor_threshold", "latency"  # Kinds that the daemon finds.


@dataclass(frozen=True)
class Finding:
    kind: str
    name: str  # Among those of its kind.
    time: datetime
    data: dict[str, Any]


def add_finding(connection: sa.Connection, patient: Patient, finding: Finding) -> None:
    """Earlier entries stay, since stored blocks were given by them."""
    connection.execute(profile.insert(), vars(finding) | {"patient": patient.id})


def findings(connection: sa.Connection, patient: Patient, kind: str) -> list[Finding]:
    """Give all of one kind, in the order in which they were stored."""
    query = sa.select(*profile.c["kind", "name", "time", "data"]).order_by(profile.c.id)
    rows = connection.execute(query.filter_by(patient=patient.id, kind=kind))
    return [Finding(*row) for row in rows]


def current_findings(connection: sa.Connection, patient: Patient, kind: str) -> dict[str, Finding]:
    """Give the entry that was stored last under each name."""
    return {each.name: each for each in findings(connection, patient, kind)}
