"""Merge features that were measured elsewhere into a patient's imported series."""

from collections import Counter
from datetime import datetime

import sqlalchemy as sa

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.imported import ImportedBlock, ImportedSeries, Label
from monitor.core.settings.loading import digest
from monitor.store.database import find_or_add
from monitor.store.imported_blocks import (
    File,
    Place,
    StoredBlock,
    add_blocks,
    load_blocks,
    put_values,
    remove_values,
    update_blocks,
)
from monitor.store.patients import Patient
from monitor.store.schema import blocks, series

IMPORTED = "imported"  # The `protocol` of these series.


def import_series(
    connection: sa.Connection,
    patient: Patient,
    found: ImportedSeries,
    file: File,
    name: str,
    now: datetime,
) -> Counter[str]:
    """Store a file's values; count them as "new", "changed", "unchanged" or "removed".

    Removed are those that the same bytes gave under other options.
    """
    own = {label: _count_own(connection, patient, found, label, file, name) for label in found}
    incoming: dict[Place, ImportedBlock] = {}
    for label in (label for label in found if not own[label]):
        target = find_or_add(
            connection,
            series,
            _identity(patient, label, name),
            protocol=IMPORTED,
            schedule=name or label.schedule or IMPORTED,
            condition=label.condition,
            definition={IMPORTED: {"name": name, **label._asdict()}},
        )
        incoming |= {(target, start): found[label][start] for start in sorted(found[label])}
    stored = load_blocks(connection, _touched(patient, incoming, file))
    n_removed = _withdraw(connection, stored, incoming, file)
    fresh = {place: block for place, block in incoming.items() if place not in stored}
    add_blocks(connection, fresh, file, now)
    counts = _merge(connection, stored, incoming, file, now)
    n_fresh = sum(len(block.values) for block in fresh.values())
    counts.update(new=n_fresh, unchanged=sum(own.values()), removed=n_removed)
    is_empty = ~sa.exists().where(blocks.c.series == series.c.id)
    imported = series.delete().filter_by(patient=patient.id, protocol=IMPORTED)
    connection.execute(imported.where(is_empty))
    return counts


def _identity(patient: Patient, label: Label, name: str) -> dict[str, str]:
    return {"patient": patient.id, "key": digest([IMPORTED, name.casefold(), *label])}


def _count_own(
    connection: sa.Connection,
    patient: Patient,
    found: ImportedSeries,
    label: Label,
    file: File,
    name: str,
) -> int:
    """Count a label's values if they are an export of this patient's, which would count twice."""
    ids = sa.select(series.c.id)
    alike = ids.filter_by(patient=patient.id, schedule=label.schedule, condition=label.condition)
    own = next((key for key in connection.scalars(alike).all() if str(key) == label.series), None)
    if own is None or connection.scalar(ids.filter_by(**_identity(patient, label, name))):
        return 0
    stored = load_blocks(connection, blocks.c.series == own)
    given = _numbers(found[label])
    lacking = given - _numbers({start: block for (_, start), block in stored.items()})
    if 2 * len(lacking) > len(given):
        return 0  # Another store has a series of this number too.
    if lacking:
        raise InputError(
            f"{file.source}: it is an export of this patient's series {own}, with other values. "
            "Import it into another patient. To correct imported values, leave out the columns "
            "'series' and 'schedule'."
        )
    return len(given)


def _numbers(by_start: dict[datetime, ImportedBlock]) -> set[tuple[object, ...]]:
    return {
        (start.replace(microsecond=start.microsecond // 1000 * 1000), feature, value.value)
        for start, block in by_start.items()  # An export has times to the millisecond.
        for feature, value in block.values.items()
    }


def _touched(
    patient: Patient, incoming: dict[Place, ImportedBlock], file: File
) -> sa.ColumnElement[bool]:
    """Select the imported blocks within a file's times, and any that it filled before."""
    wanted = [
        blocks.c.recording == file.recording,
        sa.cast(blocks.c.quality, sa.Text).contains(file.recording),
    ]
    if incoming:
        targets, starts = zip(*incoming, strict=True)
        within = blocks.c.start.between(min(starts), max(starts))
        wanted.append(blocks.c.series.in_(set(targets)) & within)
    imported = sa.select(series.c.id).filter_by(patient=patient.id, protocol=IMPORTED)
    return blocks.c.series.in_(imported) & sa.or_(*wanted)


def _withdraw(
    connection: sa.Connection,
    stored: dict[Place, StoredBlock],
    incoming: dict[Place, ImportedBlock],
    file: File,
) -> int:
    """Remove what the file gave before and gives no longer, from the store and from `stored`."""
    gone, thinned = [], []
    for place, old in list(stored.items()):
        others = old.values.keys() - (incoming[place].values if place in incoming else ())
        misread = [name for name in others if old.files[name].recording == file.recording]
        for name in misread:
            del old.values[name], old.files[name]
            gone.append((old.id, name))
        if not old.values:
            del stored[place]
        elif misread:
            thinned.append(old)
    remove_values(connection, gone)
    update_blocks(connection, thinned)
    return len(gone)


def _merge(
    connection: sa.Connection,
    stored: dict[Place, StoredBlock],
    incoming: dict[Place, ImportedBlock],
    file: File,
    now: datetime,
) -> Counter[str]:
    """Put values into the blocks that their times already have."""
    n_given = n_new = 0
    altered, retraced, values = [], [], {}
    for place, old in stored.items():
        if (new := incoming.get(place)) is None:
            continue
        is_whole = old.values.keys() <= new.values.keys()
        if old.end != new.end and not is_whole:
            raise InputError(
                f"{file.source}: stored values start at {iso(place[1])} too but end at another "
                "time, as a day and its midnight do. Import this file with --series-name NAME."
            )
        flags = new.flags if is_whole else new.flags | old.flags
        is_same = old.end == new.end and old.flags == flags
        differing = {f: v for f, v in new.values.items() if not is_same or old.values.get(f) != v}
        n_given += len(new.values)
        n_new += len(differing.keys() - old.values.keys())
        # A value that a file's new version still has belongs to that version.
        claimed = [
            name
            for name in new.values
            if name in differing or ((its := old.files[name]) != file and its.source == file.source)
        ]
        old.end, old.flags = new.end, flags
        old.files |= dict.fromkeys(claimed, file)
        if differing:
            old.values |= differing
            values[old.id] = differing
            altered.append(old)
        elif claimed:
            retraced.append(old)
    update_blocks(connection, altered, now)
    update_blocks(connection, retraced)
    put_values(connection, values.items())
    n_put = sum(map(len, values.values()))
    return Counter(new=n_new, changed=n_put - n_new, unchanged=n_given - n_put)
