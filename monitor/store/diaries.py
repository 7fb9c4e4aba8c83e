"""Stored diaries."""

from datetime import datetime, timedelta

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from monitor.core.diary import Attack, Cover, Diary, Span, joined, without
from monitor.store.patients import Patient
from monitor.store.schema import attacks, diary_spans


def load_diary(connection: sa.Connection, patient: Patient) -> Diary:
    entries = sa.select(*attacks.c["earliest", "latest", "keeps_open"]).filter_by(
        patient=patient.id
    )
    spans = sa.select(*diary_spans.c["start", "end", "kind"]).filter_by(patient=patient.id)
    return Diary(
        tuple(sorted(Attack(*row) for row in connection.execute(entries))),
        tuple(
            sorted(Span(row.start, row.end, Cover(row.kind)) for row in connection.execute(spans))
        ),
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


def withdraw_missing(
    connection: sa.Connection, patient: Patient, diary: Diary, source: str
) -> list[Attack]:
    """Remove the attacks that a corrected file no longer has, within the days that it spans."""
    slack = timedelta(days=1)  # A corrected time zone moves the first and last entry too.
    first = min(span.start for span in diary.spans) - slack
    last = max(span.end for span in diary.spans) + slack
    query = sa.select(*attacks.c["earliest", "latest"]).filter_by(patient=patient.id, source=source)
    stored = connection.execute(query.where(attacks.c.earliest > first, attacks.c.latest < last))
    gone = {tuple(row) for row in stored} - {attack[:2] for attack in diary.attacks}
    withdrawn = [Attack(*bounds) for bounds in sorted(gone)]
    return [attack for attack in withdrawn if remove_attack(connection, patient, attack)]


def remove_attack(connection: sa.Connection, patient: Patient, attack: Attack) -> bool:
    """Remove an attack, and the cover that only it implied; tell whether it was there."""
    same = {"patient": patient.id, "earliest": attack.earliest, "latest": attack.latest}
    if not connection.execute(attacks.delete().filter_by(**same)).rowcount:
        return False
    diary = load_diary(connection, patient)
    spans = [span for span in diary.spans if span.kind is not Cover.IMPLIED]
    for span in (span for span in diary.spans if span.kind is Cover.IMPLIED):
        if inside := [
            a for a in diary.attacks if span.start <= a.earliest and a.latest <= span.end
        ]:
            spans.append(Span(inside[0].earliest, max(a.latest for a in inside), Cover.IMPLIED))
    _set_spans(connection, patient, diary.spans, spans)
    return True


def remove_cover(connection: sa.Connection, patient: Patient, span: Span) -> None:
    """Note that the diary was not kept during a span."""
    before = load_diary(connection, patient).spans
    unknown = span._replace(kind=Cover.UNKNOWN)
    _set_spans(connection, patient, before, [*without(list(before), span), unknown])


def _set_spans(
    connection: sa.Connection, patient: Patient, before: tuple[Span, ...], spans: list[Span]
) -> None:
    unknown = [span for span in spans if span.kind is Cover.UNKNOWN]
    for stated in (span for span in spans if span.kind is Cover.STATED):
        unknown = without(unknown, stated)
    others = [span for span in spans if span.kind is not Cover.UNKNOWN and span.start < span.end]
    after = joined(others + unknown)
    if after != list(before):
        connection.execute(diary_spans.delete().filter_by(patient=patient.id))
        for span in after:
            connection.execute(diary_spans.insert(), span._asdict() | {"patient": patient.id})
