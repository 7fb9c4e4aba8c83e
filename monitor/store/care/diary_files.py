"""Take back a diary file that was imported by mistake, as into the wrong patient."""

from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from monitor.core.diary import Attack, Cover, Diary, Span, joined
from monitor.store.journal import add_audit
from monitor.store.patients import Patient
from monitor.store.schema import attacks, diary_spans, tracks


def imported_files(connection: sa.Connection, patient: Patient) -> dict[str, Diary]:
    """Give what is stored from each file, by its path. An attack is its first source's."""

    def from_files(table: sa.Table) -> list[sa.Row]:
        query = sa.select(table).where(table.c.patient == patient.id, table.c.content != "")
        return list(connection.execute(query))

    onsets, spans = from_files(attacks), from_files(diary_spans)
    return {
        path: Diary(
            tuple(sorted(Attack(r.earliest, r.latest) for r in onsets if r.source == path)),
            tuple(joined([Span(r.start, r.end, Cover(r.kind)) for r in spans if r.source == path])),
        )
        for path in sorted({row.source for row in (*onsets, *spans)})
    }


def remove_file(connection: sa.Connection, patient: Patient, path: str, now: datetime) -> None:
    """Issued forecasts stand. But no model finds its track's key, so each learns anew."""
    for table in (attacks, diary_spans):
        connection.execute(table.delete().filter_by(patient=patient.id, source=path))
    connection.execute(tracks.update().filter_by(patient=patient.id).values(key=""))
    add_audit(connection, patient, now, "diary removed", f"All from {Path(path).name}.")
