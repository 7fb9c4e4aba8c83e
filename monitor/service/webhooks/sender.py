"""The process that delivers alerts, with a thread for each endpoint."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import filelock

from monitor.core.clock import Clock
from monitor.core.errors import StoreError
from monitor.core.text import listing
from monitor.service.daemon.children import attach, greet, kept_running
from monitor.service.webhooks.courier import Courier, sender_lock
from monitor.service.webhooks.health import endpoint_health
from monitor.service.webhooks.site import Webhooks
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries, forget_others

log = logging.getLogger("monitor.webhooks")
_POLL_S, _AFTER_FAULT_S, _TURN_S = 0.1, 5.0, 0.5
_FAREWELL_S = 3.0


@contextmanager
def sending(webhooks: Webhooks) -> Iterator[None]:
    """Keep a sender running beside the caller. What goes wrong in it only reaches the log."""
    if not webhooks.endpoints:
        yield
        return
    with kept_running("webhook sender", __name__, webhooks):
        try:
            yield
        finally:
            _await_last_alerts(webhooks)


def _await_last_alerts(webhooks: Webhooks) -> None:
    """Give a healthy consumer a moment to hear that its beds were disarmed."""
    deadline_s = time.monotonic() + _FAREWELL_S
    with suppress(StoreError, OSError):
        while time.monotonic() < deadline_s and any(
            each.n_pending and each.state in ("ok", "no_sender")
            for each in endpoint_health(webhooks)
        ):
            time.sleep(_POLL_S)


def _tend(courier: Courier) -> None:
    has_failed = False
    while True:
        try:
            courier.step()
            has_failed = False
        except Exception as error:  # A full disk may pass, and the other endpoints must go on.
            if not has_failed:
                is_fault = not isinstance(error, StoreError)
                log.error("Webhook %s: %s", courier.endpoint.name, error, exc_info=is_fault)
            has_failed = True
        time.sleep(_AFTER_FAULT_S if has_failed else _POLL_S)


def _start(webhooks: Webhooks) -> None:
    store, book = Store(webhooks.home, prompt=True), Deliveries(webhooks.home)
    names = [endpoint.name for endpoint in webhooks.endpoints]
    with book.writing() as connection:
        forget_others(connection, names)
    couriers = [Courier(webhooks, each, store, book, Clock()) for each in webhooks.endpoints]
    log.info("Process %d sends alerts to: %s.", os.getpid(), listing(names))
    for courier in couriers:
        threading.Thread(target=_tend, args=(courier,), daemon=True).start()


def main() -> None:
    webhooks, nudged = attach()
    if sys.platform != "win32":
        os.nice(5)
    lock, has_waited = sender_lock(webhooks.home), False
    while True:
        if not lock.is_locked:
            try:
                lock.acquire(timeout=1)
                _start(webhooks)
            except filelock.Timeout:
                if not has_waited:
                    log.info("Another process sends this folder's alerts. This one waits its turn.")
                has_waited = True
            except StoreError as error:
                sys.exit(f"Error: {error}")
        greet("awake")
        nudged.wait(_TURN_S)
        nudged.clear()


if __name__ == "__main__":
    main()
