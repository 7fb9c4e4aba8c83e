"""Give undelivered messages a new start, when a person asks for it."""

from collections.abc import Sequence
from contextlib import closing

import filelock

from monitor.core.clock import Clock
from monitor.core.errors import InputError
from monitor.service.daemon.control import require_owner
from monitor.service.webhooks.courier import Courier, sender_lock
from monitor.service.webhooks.health import Undelivered, undelivered
from monitor.service.webhooks.site import Webhooks
from monitor.store import deliveries
from monitor.store.database import Store


def resend(
    webhooks: Webhooks, name: str | None, ids: Sequence[str], clock: Clock
) -> tuple[int, list[Undelivered] | None]:
    """Queue undelivered messages anew, and enable their endpoints. Give their number.

    If no sender runs, try them here, and give those that are left. Else give None for those.
    """
    endpoints = {endpoint.name: endpoint for endpoint in webhooks.named(name)}

    def chosen() -> list[Undelivered]:
        own = (each for each in undelivered(webhooks) if each.endpoint in endpoints)
        return [each for each in own if not ids or each.id in ids]

    require_owner(webhooks.home, "send its alerts")
    messages = chosen()
    for missing in set(ids) - {each.id for each in messages}:
        raise InputError(
            f"No undelivered message has the id {missing!r}, so nothing changed. See "
            "`excitability webhooks failures`."
        )
    names = {each.endpoint for each in messages} if ids else set(endpoints)
    with closing(deliveries.Deliveries(webhooks.home)) as book:
        with book.writing() as connection:
            for each in names:
                deliveries.requeue(connection, each, ids, clock.now())
                deliveries.revive(connection, each)
        try:
            lock = sender_lock(webhooks.home).acquire(timeout=0.2)
        except filelock.Timeout:
            return len(messages), None
        with lock:
            for each in sorted(names):
                Courier(webhooks, endpoints[each], Store(webhooks.home), book, clock).step(
                    beats=False
                )
    return len(messages), chosen()
