"""Stored diaries. Each entry keeps its source, so that a corrected file can replace its own."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from monitor.core.diary import Attack, Cover, Diary, Span, joined, without
from monitor.store.patients import Patient
from monitor.store.schema import attacks, diary_spans


class Source(NamedTuple):
    source: str  # A file's path, or how else the entry came.
    content: str = ""  # A digest of that file.


TYPED = Source("typed")
_LONGEST_QUIET = timedelta(days=365)


@dataclass(frozen=True)
class Imported:
    n_new: int
    removed: list[Attack]
    kept: list[Attack]  # Stored attacks that the file might be expected to have, and lacks.


def load_diary(connection: sa.Connection, patient: Patient) -> Diary:
    spans = [span for each in _spans(connection, patient).values() for span in each]
    stored = _attacks(connection, patient)
    # Typed entries are a list too. Without the quiet time between them, the rate would be too high.
    typed = sorted(attack for attack, owner in stored.items() if owner == TYPED)
    spans += [
        Span(first.earliest, second.latest, Cover.IMPLIED)
        for first, second in pairwise(typed)
        if timedelta(0) < second.earliest - first.earliest <= _LONGEST_QUIET
    ]
    return Diary(tuple(sorted(stored)), tuple(joined(spans)))


# Built once, since an armed bed keeps asking.
_LATEST = sa.select(sa.func.max(attacks.c.latest)).where(attacks.c.patient == sa.bindparam("id"))


def latest_attack(connection: sa.Connection, patient: Patient) -> datetime | None:
    """Give the latest time at which an attack may have begun. For a date, that is the day's end."""
    return connection.scalar(_LATEST, {"id": patient.id})


def add_to_diary(
    connection: sa.Connection, patient: Patient, diary: Diary, source: Source, now: datetime
) -> int:
    """Add attacks and covered time; give the number of attacks that are new."""
    before = {attack[:2] for attack in _attacks(connection, patient)}
    common = {"patient": patient.id, "stored_at": now, **source._asdict()}
    if rows := [attack._asdict() | common for attack in diary.attacks]:
        # An entry that a file's new version still has belongs to that version.
        statement = insert(attacks).on_conflict_do_update(
            index_elements=["patient", "earliest", "latest"],
            set_={"content": source.content},
            where=(attacks.c.source == source.source) & (attacks.c.content != source.content),
        )
        connection.execute(statement, rows)

    def extend(owner: Source, spans: list[Span]) -> list[Span]:
        unknown = [span for span in spans if span.kind is Cover.UNKNOWN]
        for stated in (span for span in diary.spans if span.kind is Cover.STATED):
            unknown = without(unknown, stated)
        others = [span for span in spans if span.kind is not Cover.UNKNOWN]
        return [*unknown, *others, *(diary.spans if owner == source else ())]

    _rewrite_spans(connection, patient, source, extend)
    return len({attack[:2] for attack in diary.attacks} - before)


def import_diary(
    connection: sa.Connection, patient: Patient, diary: Diary, source: Source, now: datetime
) -> Imported:
    """Add a file's diary, in place of what the same file said before.

    The same bytes read with other options replace all of that. A changed file replaces only what
    lies within its own days, because an export may drop its oldest entries.
    """
    starts, ends = zip(*(item[:2] for item in (*diary.attacks, *diary.spans)), strict=True)
    extent, present = Span(min(starts), max(ends)), {attack[:2] for attack in diary.attacks}
    stored = _attacks(connection, patient)
    within = {a for a in stored if extent.start <= a.earliest and a.latest <= extent.end}
    own = {attack for attack, owner in stored.items() if owner.source == source.source}
    reread = {attack for attack, owner in stored.items() if owner.content == source.content}
    lacking = {attack for attack in stored if attack[:2] not in present}
    removed = lacking & (reread | (own & within))
    kept = (lacking - removed) & (within | own if own & within else within)
    for attack in removed:
        _delete(connection, patient, attack)

    def withdraw(owner: Source, spans: list[Span]) -> list[Span]:
        if owner.content == source.content:
            return list(diary.spans) if owner == source else []
        return without(spans, extent) if owner.source == source.source else spans

    _rewrite_spans(connection, patient, source, withdraw)
    n_new = add_to_diary(connection, patient, diary, source, now)
    return Imported(n_new, sorted(removed), sorted(kept))


def remove_attack(connection: sa.Connection, patient: Patient, attack: Attack) -> bool:
    """Remove an attack, and the cover that only it implied; tell whether it was there."""
    if not _delete(connection, patient, attack):
        return False
    left = sorted(_attacks(connection, patient))

    def shrink(span: Span) -> Span:
        if span.kind is not Cover.IMPLIED or not (
            span.start == attack.earliest or span.end == attack.latest
        ):
            return span
        inside = [a for a in left if span.start <= a.earliest and a.latest <= span.end] or [attack]
        return span._replace(start=inside[0].earliest, end=max(a.latest for a in inside))

    _rewrite_spans(connection, patient, TYPED, lambda _, spans: list(map(shrink, spans)))
    return True


def remove_cover(connection: sa.Connection, patient: Patient, span: Span) -> None:
    """Note that the diary was not kept during a span."""

    def cut(owner: Source, spans: list[Span]) -> list[Span]:
        return without(spans, span) + [span._replace(kind=Cover.UNKNOWN)] * (owner == TYPED)

    _rewrite_spans(connection, patient, TYPED, cut)


def _attacks(connection: sa.Connection, patient: Patient) -> dict[Attack, Source]:
    return {
        Attack(row.earliest, row.latest, row.keeps_open): Source(row.source, row.content)
        for row in connection.execute(sa.select(attacks).filter_by(patient=patient.id))
    }


def _delete(connection: sa.Connection, patient: Patient, attack: Attack) -> bool:
    same = {"patient": patient.id, "earliest": attack.earliest, "latest": attack.latest}
    return bool(connection.execute(attacks.delete().filter_by(**same)).rowcount)


def _spans(connection: sa.Connection, patient: Patient) -> dict[Source, list[Span]]:
    found = defaultdict(list)
    for row in connection.execute(sa.select(diary_spans).filter_by(patient=patient.id)):
        found[Source(row.source, row.content)].append(Span(row.start, row.end, Cover(row.kind)))
    return found


def _rewrite_spans(
    connection: sa.Connection,
    patient: Patient,
    writer: Source,
    change: Callable[[Source, list[Span]], list[Span]],
) -> None:
    """Change the spans of each source, and of `writer` even if it has none yet."""
    nothing: dict[Source, list[Span]] = {writer: []}
    for owner, before in (nothing | _spans(connection, patient)).items():
        after = joined([span for span in change(owner, before) if span.start < span.end])
        if after != sorted(before):
            identity = {"patient": patient.id, **owner._asdict()}
            connection.execute(diary_spans.delete().filter_by(**identity))
            for span in after:
                connection.execute(diary_spans.insert(), span._asdict() | identity)
