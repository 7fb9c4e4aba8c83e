"""Open the store, bring it up to date, and run transactions on it."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from monitor.core import clock
from monitor.core.errors import StoreError
from monitor.store.files import (
    BUSY_S,
    FILE_NAME,
    MIGRATIONS,
    looking_at,
    require_store,
    revision_of,
    revisions,
)

log = logging.getLogger(__name__)
_PROMPT_BUSY_S = 4


class Store:
    """The database of one home folder. Several processes may use it at once."""

    def __init__(self, home: Path, *, create: bool = True, prompt: bool = False) -> None:
        """A `prompt` store keeps its connections until `close`, and gives up soon on a lock."""
        self.path = home / FILE_NAME
        self._busy_s = _PROMPT_BUSY_S if prompt else BUSY_S
        try:
            if not create:
                require_store(home)
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self.path.exists():
                self.path.touch(mode=0o600)
        except OSError as error:
            raise StoreError(
                f"{home}: cannot be the home folder ({error.strerror}). Give another with --home."
            ) from None
        pool = {"poolclass": sa.QueuePool, "pool_size": 0} if prompt else {"poolclass": sa.NullPool}
        self._engine = sa.create_engine("sqlite://", creator=self._connect, **pool)
        self._migrate()
        if prompt:  # Hold the file open from now on, by which a restore can tell that it is in use.
            with self.reading() as connection:
                connection.exec_driver_sql("PRAGMA schema_version").scalar()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """See the store as it is at one moment."""
        with self._transaction("BEGIN") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """Change the store wholly or not at all. Other writers wait."""
        with self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection

    def scrub(self) -> None:
        """Rewrite the file, so that it keeps nothing of deleted rows. Other writers wait."""
        self._alone("VACUUM")
        self.empty_log()

    def empty_log(self) -> None:
        """Fold the write-ahead log, which holds pages as they once were, into the file."""
        if self._alone("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
            raise StoreError(f"{self.path}: another program, such as a backup, keeps reading it.")

    def _alone(self, statement: str) -> list[Any]:
        """Run what no transaction may hold."""
        try:
            with closing(self._connect()) as connection:
                return connection.execute(statement).fetchall()
        except sqlite3.Error as error:
            raise StoreError(f"{self.path}: {error}.") from None

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.path, timeout=self._busy_s, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA foreign_keys = ON")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")  # Else macOS does not wait for the disk.
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sa.Connection]:
        with self._explained(), self._engine.begin() as connection:
            connection.exec_driver_sql(begin)
            yield connection

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.IntegrityError, sa.exc.ProgrammingError):
            raise  # A fault of this program, not of the file or disk.
        except sa.exc.DBAPIError as error:
            raise StoreError(
                f"{self.path}: {error.orig}. This change was not made. Check that the disk has "
                "room, that the folder can be written, and that the file is this program's."
            ) from None

    def _migrate(self) -> None:
        with self._explained(), looking_at(self.path, self._busy_s) as connection:
            if revision_of(connection, self.path) == revisions()[-1]:
                return
        from alembic import command
        from alembic.config import Config

        self._use_wal()
        config = Config()
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        with self.writing() as connection:
            # Asked again, now that nobody else can write: another process may have been first.
            if (found := revision_of(connection, self.path)) not in (None, revisions()[-1]):
                self._before_upgrade(found)
            config.attributes["connection"] = connection
            command.upgrade(config, "head")

    def _before_upgrade(self, revision: str | None) -> None:
        from monitor.store.care.backups import keep_copy

        try:
            copy = keep_copy(self.path.parent, clock.now(), f"-format-{revision}")
        except (OSError, StoreError) as error:
            raise StoreError(
                f"{self.path}: it needs an upgrade, and is left as it is because the backup before "
                f"that failed. {error}"
            ) from None
        log.warning("Upgrading the store. It is backed up, as it was, in %s.", copy)

    def _use_wal(self) -> None:
        """Let readers work beside a writer. SQLite does not wait its turn for this one change."""
        for attempts_left in reversed(range(50)):
            try:
                with self._transaction("PRAGMA journal_mode = WAL"):
                    return
            except StoreError as error:
                if "locked" not in str(error) or not attempts_left:
                    raise
                time.sleep(0.1)


def insert(connection: sa.Connection, table: sa.Table, row: dict[str, Any]) -> int:
    """Add a row, and give its id."""
    return connection.execute(table.insert(), row).lastrowid


def find_or_add(
    connection: sa.Connection, table: sa.Table, identity: dict[str, Any], **rest: Any
) -> int:
    """Give the id of the row with this identity, which is added if there is none."""
    found = connection.scalar(sa.select(table.c.id).filter_by(**identity))
    return insert(connection, table, identity | rest) if found is None else int(found)
