"""How delivery stands, for `status`, `/metrics` and the list of failures. It changes nothing."""

from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from monitor.alerts.messages import alert_message
from monitor.core import clock
from monitor.service.webhooks.courier import is_held, place_in_outbox, sender_lock
from monitor.service.webhooks.site import Webhooks
from monitor.store import deliveries
from monitor.store.alerts import news_after
from monitor.store.database import FILE_NAME, Store


class Undelivered(NamedTuple):
    endpoint: str
    id: str
    type: str
    patient: str
    time: datetime
    failed: bool = False  # Else it is pending.
    attempts: int = 0
    error: str | None = None


class Health(NamedTuple):
    """It names no patient, and holds no URL."""

    name: str
    state: str  # "ok", "failing", "disabled" or "no_sender".
    n_pending: int
    n_failed: int
    error: str | None


def endpoint_health(webhooks: Webhooks) -> list[Health]:
    if not webhooks.endpoints:
        return []
    (states, messages), found = _survey(webhooks), []
    has_sender = is_held(sender_lock(webhooks.home))
    for name in (endpoint.name for endpoint in webhooks.endpoints):
        own, row = [each for each in messages if each.endpoint == name], states.get(name)
        pending = [each for each in own if not each.failed]
        error = (row.error if row else None) or next((m.error for m in pending if m.error), None)
        if row and row.disabled:
            state = "disabled"
        else:
            state = "no_sender" if not has_sender else "failing" if error else "ok"
        found.append(Health(name, state, len(pending), len(own) - len(pending), error))
    return found


def undelivered(webhooks: Webhooks) -> list[Undelivered]:
    return _survey(webhooks)[1]


def _survey(webhooks: Webhooks) -> tuple[dict[str, sa.Row[Any]], list[Undelivered]]:
    """Give each endpoint's state, and all that waits: also what is still in the outbox."""
    states, rows = _read_book(webhooks.home)
    messages = [Undelivered._make(row) for row in rows]
    if not (webhooks.home / FILE_NAME).exists():
        return states, messages
    store = Store(webhooks.home, create=False)
    for endpoint in webhooks.endpoints:
        last, _ = place_in_outbox(store, webhooks, states.get(endpoint.name), clock.now())
        with store.reading() as connection:
            alerts = [a for a in news_after(connection, last) if a["type"] in endpoint.events]
        messages += [
            Undelivered(endpoint.name, alert_message(a).id, a["type"], a["patient"], a["time"])
            for a in alerts
        ]
    return states, messages


def _read_book(home: Path) -> tuple[dict[str, sa.Row[Any]], Sequence[sa.Row[Any]]]:
    if not (home / deliveries.FOLDER / FILE_NAME).exists():
        return {}, []
    with closing(deliveries.Deliveries(home)) as book, book.reading() as connection:
        states = connection.execute(sa.select(deliveries.endpoints)).all()
        return {row.name: row for row in states}, deliveries.undelivered(connection)
