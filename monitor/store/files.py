"""Look at a store's file without changing it, whichever version made it."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from monitor.core.errors import InputError, StoreError

FILE_NAME = "store.sqlite"
MIGRATIONS = Path(__file__).parent / "migrations"
BUSY_S = 60


def revisions() -> list[str]:
    """List the formats that this version knows. The last is its own."""
    return sorted(path.name[:4] for path in MIGRATIONS.glob("versions/[0-9]*.py"))


def require_store(home: Path) -> Path:
    if not (home / FILE_NAME).exists():
        raise InputError(
            f"{home}: nothing is stored here yet. Run `excitability backfill` or "
            "`excitability demo` first, or give --home."
        )
    return home / FILE_NAME


def log_files(path: Path) -> list[Path]:
    """Name a database's write-ahead log, and that log's index."""
    return [path.with_name(path.name + ending) for ending in ("-wal", "-shm")]


def connect_to_read(path: Path, busy_s: float = BUSY_S) -> sqlite3.Connection:
    # On closing, a writable connection folds a log that it found into the file, and a read-only
    # one leaves behind the log that it made.
    mode = "ro" if log_files(path)[0].exists() else "rw"
    address = re.sub("^file://(?!/)", "file:////", path.absolute().as_uri())  # A Windows share.
    return sqlite3.connect(f"{address}?mode={mode}", uri=True, timeout=busy_s, isolation_level=None)


@contextmanager
def looking_at(path: Path, busy_s: float = BUSY_S) -> Iterator[sa.Connection]:
    """See a store as it is at one moment, and do not bring it up to date."""
    engine = sa.create_engine(
        "sqlite://", creator=lambda: connect_to_read(path, busy_s), poolclass=sa.NullPool
    )
    with engine.begin() as connection:
        connection.exec_driver_sql("BEGIN")
        yield connection


def revision_of(connection: sa.Connection, path: Path) -> str | None:
    """Give a store's format, or None if it is empty. Refuse one that this version does not know."""
    tables, query = sa.inspect(connection).get_table_names(), "SELECT * FROM alembic_version"
    found = connection.exec_driver_sql(query).scalar() if "alembic_version" in tables else None
    if tables and found not in revisions():
        raise StoreError(
            f"{path}: it was made by a newer version, or by another program, and is left "
            "untouched. Upgrade excitability-monitor, or give another --home."
        )
    return found


def make_private(folder: Path) -> None:
    """Make a folder, and those above it that are missing, for their owner only."""
    if not folder.is_dir():
        make_private(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)


def sync_folder(folder: Path) -> None:
    """Wait until a folder's list of files is on the disk."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
