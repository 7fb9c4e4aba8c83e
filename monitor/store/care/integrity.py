"""Find damage in a store, and raw files that it names but that are gone. Nothing is changed."""

import sqlite3
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import sqlalchemy as sa

from monitor.core.text import counted, listing
from monitor.store.blocks import load_preview
from monitor.store.details import load_details
from monitor.store.files import looking_at, revision_of, revisions
from monitor.store.journal import Outcome
from monitor.store.schema import details, metadata, planned_blocks, previews

UNREADABLE = sa.exc.DBAPIError, sqlite3.Error, ValueError, TypeError, zlib.error


def find_damage(path: Path, *, contents: bool = True) -> list[str]:
    """Check SQLite's structures and the foreign keys; with `contents`, decode every row too."""
    try:
        with looking_at(path) as connection:
            if (revision := revision_of(connection, path)) is None:
                return ["the store is empty"]
            if found := list(_structure(connection)):
                return found
            return list(_contents(connection)) if contents and revision == revisions()[-1] else []
    except sa.exc.DBAPIError as error:
        return [f"SQLite cannot read the store: {error.orig}"]


def missing_raw_files(path: Path) -> list[str]:
    """List them from the home folder. An aborted block may never have had a sample to write."""
    plans = planned_blocks.c
    query = sa.select(plans.archive).where(plans.archive.is_not(None)).order_by(plans.id)
    query = query.where(plans.outcome.not_in([Outcome.RUNNING, Outcome.ABORTED]))
    with looking_at(path) as connection:
        if not sa.inspect(connection).has_table(planned_blocks.name):
            return []
        headers = connection.scalars(query).all()
    names = (h.removesuffix("vhdr") + ending for h in headers for ending in ("vhdr", "vmrk", "eeg"))
    return [name for name in names if not (path.parent / name).is_file()]


def _structure(connection: sa.Connection) -> Iterator[str]:
    lines = connection.exec_driver_sql("PRAGMA integrity_check(20)").scalars().all()
    yield from (f"SQLite: {' '.join(line.split())}" for line in lines if line != "ok")
    orphans = connection.exec_driver_sql("PRAGMA foreign_key_check")
    for (table, parent), count in Counter((row[0], row[2]) for row in orphans).items():
        yield f"{table}: {counted(count, 'row')} whose row in {parent} is gone"


def _contents(connection: sa.Connection) -> Iterator[str]:
    for table in metadata.sorted_tables:
        try:
            with connection.execute(sa.select(table)) as rows:
                for _ in rows:  # Fetching decodes its times and its JSON.
                    pass
        except UNREADABLE as error:
            yield f"{table.name}: it cannot be read ({getattr(error, 'orig', error)})"
            return
    yield from _blobs(connection, previews, load_preview)
    yield from _blobs(connection, details, load_details)


def _blobs(
    connection: sa.Connection, table: sa.Table, load: Callable[[sa.Connection, int], object]
) -> Iterator[str]:
    """Each is compressed with a checksum, so a changed byte shows."""
    damaged = []
    for block in connection.scalars(sa.select(table.c.block).distinct()).all():
        try:
            load(connection, block)
        except UNREADABLE:
            damaged.append(block)
    if damaged:
        yield f"{table.name}: damaged in block {listing(damaged)}"
