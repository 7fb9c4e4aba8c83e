"""How far each webhook endpoint has come through the outbox, and what it has yet to get.

This is a database of its own. So a sender, however slow or stuck, never holds the lock that a bed
needs to write a pulse into the ledger.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from monitor.core.errors import StoreError
from monitor.store.database import Store
from monitor.store.schema import Utc

FOLDER = "webhooks"
_VERSION = 1
_metadata = sa.MetaData()

endpoints = sa.Table(
    "endpoints",
    _metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("address", sa.Text, nullable=False),  # A digest, since a URL may hold a token.
    sa.Column("last_alert", sa.Integer, nullable=False),  # The last one taken from the outbox.
    sa.Column("last_stored_at", Utc, nullable=False),
    sa.Column("disabled", sa.Boolean, nullable=False, default=False),
    sa.Column("error", sa.Text),  # Of the last attempt.
    sa.Column("tried_at", Utc),
    sa.Column("retry_at", Utc),
)

# A message leaves this table when it is delivered.
deliveries = sa.Table(
    "deliveries",
    _metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("endpoint", sa.Text, nullable=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("type", sa.Text, nullable=False),
    sa.Column("time", Utc, nullable=False),
    sa.Column("body", sa.Text, nullable=False),
    sa.Column("patient", sa.Text, nullable=False),
    sa.Column("queued_at", Utc, nullable=False),
    sa.Column("failed", sa.Boolean, nullable=False),  # It is given up, until somebody resends it.
    sa.Column("attempts", sa.Integer, nullable=False, default=0),
    sa.Column("refusals", sa.Integer, nullable=False, default=0),
    sa.Column("error", sa.Text),
    sa.Index("ix_deliveries_in_order", "endpoint", "failed", "number"),
    sqlite_autoincrement=True,
)


class Deliveries(Store):
    def __init__(self, home: Path, *, create: bool = True) -> None:
        self._turn = threading.Lock()
        super().__init__(home / FOLDER, create=create, prompt=True)

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        # SQLite's waiters sleep and retry, so a busy endpoint's thread could starve the others.
        with self._turn, super().writing() as connection:
            yield connection

    def _migrate(self) -> None:
        with self.reading() as connection:
            found = connection.exec_driver_sql("PRAGMA user_version").scalar_one()
        if found > _VERSION:
            raise StoreError(f"{self.path}: a newer version made it. Upgrade excitability-monitor.")
        if found < _VERSION:
            self._use_wal()
            with self.writing() as connection:
                _metadata.create_all(connection)
                connection.exec_driver_sql(f"PRAGMA user_version = {_VERSION}")


def find_endpoint(connection: sa.Connection, name: str) -> sa.Row[Any] | None:
    return connection.execute(sa.select(endpoints).filter_by(name=name)).first()


def change_endpoint(connection: sa.Connection, name: str, **changes: Any) -> None:
    connection.execute(endpoints.update().filter_by(name=name).values(changes))


def revive(connection: sa.Connection, name: str) -> None:
    """Let an endpoint be tried at once."""
    change_endpoint(connection, name, disabled=False, error=None, retry_at=None)


def forget_others(connection: sa.Connection, names: Sequence[str]) -> None:
    """Forget endpoints that the site no longer has, so that one that returns starts anew."""
    connection.execute(endpoints.delete().where(endpoints.c.name.not_in(names)))
    gone = deliveries.update().where(deliveries.c.endpoint.not_in(names), ~deliveries.c.failed)
    connection.execute(gone.values(failed=True, error="its endpoint left the site"))


def next_pending(
    connection: sa.Connection, name: str, after: int = 0, refusals_below: int | None = None
) -> sa.Row[Any] | None:
    query = sa.select(deliveries).filter_by(endpoint=name, failed=False)
    if refusals_below is not None:
        query = query.where(deliveries.c.refusals < refusals_below)
    query = query.where(deliveries.c.number > after).order_by(deliveries.c.number)
    return connection.execute(query.limit(1)).first()


def settle(connection: sa.Connection, number: int, error: str | None, is_refusal: bool) -> None:
    """Record an attempt, which has succeeded if there is no `error`."""
    if error is None:
        connection.execute(deliveries.delete().filter_by(number=number))
        return
    counts = {"attempts": deliveries.c.attempts + 1, "refusals": deliveries.c.refusals + is_refusal}
    connection.execute(deliveries.update().filter_by(number=number).values(error=error, **counts))


def give_up(connection: sa.Connection, name: str, error: str, before: datetime | None) -> int:
    """Mark an endpoint's pending messages as failed: all, or those queued `before` a time."""
    query = deliveries.update().filter_by(endpoint=name, failed=False)
    if before:
        query = query.where(deliveries.c.queued_at < before)
    why = sa.func.coalesce(deliveries.c.error, error)
    return connection.execute(query.values(failed=True, error=why)).rowcount


def requeue(connection: sa.Connection, name: str, ids: Sequence[str], now: datetime) -> None:
    """Give an endpoint's undelivered messages a new start: those with these `ids`, or all."""
    query = deliveries.update().filter_by(endpoint=name)
    if ids:
        query = query.where(deliveries.c.id.in_(ids))
    fresh = {"failed": False, "attempts": 0, "refusals": 0, "error": None, "queued_at": now}
    connection.execute(query.values(fresh))


def drop_failed(connection: sa.Connection, before: datetime) -> None:
    old = deliveries.c.failed, deliveries.c.queued_at < before
    connection.execute(deliveries.delete().where(*old))


def undelivered(connection: sa.Connection) -> Sequence[sa.Row[Any]]:
    facts = deliveries.c["endpoint", "id", "type", "patient", "time", "failed", "attempts", "error"]
    return connection.execute(sa.select(*facts).order_by(deliveries.c.number)).all()
