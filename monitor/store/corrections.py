"""What users said about a recording, remembered so that a later run does not undo it."""

import sqlalchemy as sa

from monitor.store.patients import Patient
from monitor.store.schema import corrections, finished_files

Corrections = dict[str, str]  # Any of "start", "timezone", "unit" and "overrides".


def load_corrections(connection: sa.Connection, patient: Patient, recording: str) -> Corrections:
    query = sa.select(corrections.c.options).filter_by(patient=patient.id, recording=recording)
    return connection.scalar(query) or {}


def all_corrections(connection: sa.Connection, patient: Patient) -> dict[str, Corrections]:
    query = sa.select(corrections.c.recording, corrections.c.options).filter_by(patient=patient.id)
    return {row.recording: row.options for row in connection.execute(query)}


def save_corrections(
    connection: sa.Connection, patient: Patient, recording: str, options: Corrections
) -> None:
    if options != load_corrections(connection, patient, recording):
        row = {"patient": patient.id, "recording": recording, "options": options}
        connection.execute(corrections.insert().prefix_with("OR REPLACE"), row)
        # Its copies, and its blocks in other series, were read in the old way.
        stale = finished_files.delete().filter_by(patient=patient.id, recording=recording)
        connection.execute(stale)
