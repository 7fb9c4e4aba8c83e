"""Stored diaries."""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from monitor.core.diary import Attack, Diary, Span, joined
from monitor.store.patients import Patient
from monitor.store.schema import attacks, diary_spans


def load_diary(connection: sa.Connection, patient: Patient) -> Diary:
    entries = sa.select(*attacks.c["earliest", "latest", "keeps_open"]).filter_by(
        patient=patient.id
    )
    spans = sa.select(*diary_spans.c["start", "end", "implied"]).filter_by(patient=patient.id)
    return Diary(
        tuple(sorted(Attack(*row) for row in connection.execute(entries))),
        tuple(sorted(Span(*row) for row in connection.execute(spans))),
    )


def add_to_diary(
    connection: sa.Connection, patient: Patient, diary: Diary, source: str, now: datetime
) -> int:
    """Add attacks and covered time; give the number of attacks that are new."""
    before = load_diary(connection, patient)
    common = {"patient": patient.id, "source": source, "stored_at": now}
    if rows := [attack._asdict() | common for attack in diary.attacks]:
        connection.execute(insert(attacks).on_conflict_do_nothing(), rows)
    _set_spans(connection, patient, before.spans, [*before.spans, *diary.spans])
    return len({attack[:2] for attack in diary.attacks} - {attack[:2] for attack in before.attacks})


def remove_attack(connection: sa.Connection, patient: Patient, attack: Attack) -> bool:
    """Remove an attack, and the cover that only it implied; tell whether it was there."""
    same = {"patient": patient.id, "earliest": attack.earliest, "latest": attack.latest}
    if not connection.execute(attacks.delete().filter_by(**same)).rowcount:
        return False
    diary = load_diary(connection, patient)
    spans = [span for span in diary.spans if not span.implied]
    for span in (span for span in diary.spans if span.implied):
        if inside := [
            a for a in diary.attacks if span.start <= a.earliest and a.latest <= span.end
        ]:
            spans.append(Span(inside[0].earliest, max(a.latest for a in inside), implied=True))
    _set_spans(connection, patient, diary.spans, spans)
    return True


def remove_cover(
    connection: sa.Connection, patient: Patient, start: datetime, end: datetime
) -> None:
    """Take back the statement that the diary was kept from `start` to `end`."""
    before = load_diary(connection, patient).spans
    heads = [span._replace(end=min(span.end, start)) for span in before]
    tails = [span._replace(start=max(span.start, end)) for span in before]
    _set_spans(connection, patient, before, heads + tails)


def _set_spans(
    connection: sa.Connection, patient: Patient, before: tuple[Span, ...], spans: list[Span]
) -> None:
    after = joined([span for span in spans if span.start < span.end])
    if after != list(before):
        connection.execute(diary_spans.delete().filter_by(patient=patient.id))
        for span in after:
            connection.execute(diary_spans.insert(), span._asdict() | {"patient": patient.id})
