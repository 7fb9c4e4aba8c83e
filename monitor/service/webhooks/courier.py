"""Take one endpoint's alerts from the outbox, and deliver them in order."""

import logging
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import filelock
import sqlalchemy as sa

from monitor.alerts.endpoints import Endpoint
from monitor.alerts.messages import Message, alert_message, heartbeat
from monitor.alerts.posting import LONGEST_WAIT_S, Answer, post, wait_s
from monitor.core.clock import Clock
from monitor.core.settings.loading import digest
from monitor.core.text import counted
from monitor.service.daemon.children import LOCK_FILE
from monitor.service.webhooks.site import Webhooks
from monitor.store import deliveries
from monitor.store.alerts import last_alert_by, news_after
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries

log = logging.getLogger(__name__)
GIVE_UP = timedelta(days=3)
_KEEP_FAILED, _TIDY_EVERY_S = timedelta(days=90), 86400
_REFUSALS = 6  # A message that was refused so often no longer holds up later ones.


def sender_lock(home: Path) -> filelock.BaseFileLock:
    """Give the lock that a sender holds while it works. The system frees it if that one dies."""
    return filelock.FileLock(home / "webhooks.lock")


def is_held(lock: filelock.BaseFileLock) -> bool:
    if not Path(lock.lock_file).exists():
        return False
    try:
        with lock.acquire(blocking=False):
            return False
    except filelock.Timeout:
        return True


def place_in_outbox(
    store: Store, webhooks: Webhooks, state: sa.Row[Any] | None, now: datetime
) -> tuple[int, datetime]:
    """Give the last alert that an endpoint needs no more, and a time by which it was stored.

    The time matters if the store was restored from a backup, and so uses numbers again.
    """
    time = state.last_stored_at if state else max(webhooks.saved_at, now - GIVE_UP)
    with store.reading() as connection:
        return last_alert_by(connection, time, state.last_alert if state else None), time


class Courier:
    """Use it only while holding `sender_lock`."""

    def __init__(
        self, webhooks: Webhooks, endpoint: Endpoint, store: Store, book: Deliveries, clock: Clock
    ) -> None:
        self.endpoint, self._home, self._name = endpoint, webhooks.home, endpoint.name
        self._store, self._book, self._clock = store, book, clock
        self._round_due_s = self._beat_due_s = self._tidy_due_s = clock.uptime()
        self._logged: str | None = None
        now, address = clock.now(), digest(endpoint.url)
        with book.writing() as connection:
            state = deliveries.find_endpoint(connection, self._name)
            self._last_alert, time = place_in_outbox(store, webhooks, state, now)
            row = {"address": address, "last_alert": self._last_alert, "last_stored_at": time}
            if state is None:
                connection.execute(deliveries.endpoints.insert(), row | {"name": self._name})
            elif state.address != address:
                deliveries.revive(connection, self._name)
            deliveries.change_endpoint(connection, self._name, **row)
            self._tidy(connection)

    def step(self, *, beats: bool = True) -> None:
        """Do what is due now."""
        self._collect()
        if self._clock.uptime() >= self._tidy_due_s:
            with self._book.writing() as connection:
                self._tidy(connection)
        is_round_due = self._clock.uptime() >= self._round_due_s
        with self._book.reading() as connection:
            state = deliveries.find_endpoint(connection, self._name)
            below = None if is_round_due else _REFUSALS
            waiting = deliveries.next_pending(connection, self._name, refusals_below=below)
        if state is None or state.disabled or _is_paused(state, self._clock.now()):
            return
        if waiting:
            self._round()
        elif beats and self.endpoint.heartbeat_s and self._clock.uptime() >= self._beat_due_s:
            self._beat(self.endpoint.heartbeat_s)

    def _tidy(self, connection: sa.Connection) -> None:
        """Drop old failures, also while running: a sender may go for a year without a restart."""
        self._tidy_due_s = self._clock.uptime() + _TIDY_EVERY_S
        deliveries.drop_failed(connection, self._clock.now() - _KEEP_FAILED)

    def _collect(self) -> None:
        with self._store.reading() as connection:
            alerts = news_after(connection, self._last_alert)
        if not alerts:
            return
        now, last = self._clock.now(), alerts[-1]
        with self._book.writing() as connection:
            state = deliveries.find_endpoint(connection, self._name)
            for alert in (alert for alert in alerts if alert["type"] in self.endpoint.events):
                error = None
                if state and state.disabled:
                    error = "its endpoint is disabled"
                elif alert["stored_at"] < now - GIVE_UP:
                    error = f"no sender ran for {GIVE_UP.days} days"
                row = {"endpoint": self._name, "patient": alert["patient"], "queued_at": now}
                row |= alert_message(alert)._asdict() | {"failed": bool(error), "error": error}
                connection.execute(deliveries.deliveries.insert(), row)
            place = {"last_alert": last["alert"], "last_stored_at": last["stored_at"]}
            deliveries.change_endpoint(connection, self._name, **place)
        self._last_alert = last["alert"]

    def _round(self) -> None:
        """Start from the oldest each time, so that a consumer that recovers gets them in order."""
        number, error = 0, None
        while True:
            with self._book.reading() as connection:
                row = deliveries.next_pending(connection, self._name, after=number)
            if row is None:
                self._round_due_s = self._clock.uptime() + LONGEST_WAIT_S
                break
            number, message = row.number, Message(row.id, row.type, row.time, row.body)
            answer = post(self.endpoint, message, self._clock.now())
            steps_aside = answer.is_refusal and row.refusals + 1 >= _REFUSALS
            pause_s = wait_s(row.attempts + 1, answer) if answer.error and not steps_aside else 0
            self._record(answer, pause_s, number)
            error = answer.error or error
            if pause_s or answer.is_gone:
                break
        if error:
            self._give_up(error, self._clock.now() - GIVE_UP)

    def _beat(self, every_s: float) -> None:
        """A heartbeat is tried once, and never overtakes an alert."""
        self._beat_due_s = self._clock.uptime() + every_s
        is_running = is_held(filelock.FileLock(self._home / LOCK_FILE))
        message = heartbeat(self._clock.now(), every_s, daemon_running=is_running)
        answer = post(self.endpoint, message, self._clock.now())
        self._record(answer, answer.retry_after_s, None)

    def _record(self, answer: Answer, pause_s: float, number: int | None) -> None:
        now = self._clock.now()
        retry_at = now + timedelta(seconds=pause_s) if pause_s else None
        changes = {"error": answer.error, "tried_at": now, "retry_at": retry_at}
        with self._book.writing() as connection:
            deliveries.change_endpoint(connection, self._name, disabled=answer.is_gone, **changes)
            if number is not None:
                deliveries.settle(connection, number, answer.error, answer.is_refusal)
            if answer.is_gone:
                deliveries.give_up(connection, self._name, "its endpoint is disabled", None)
        if answer.is_gone:
            log.warning("Webhook %s is disabled: %s.", self._name, answer.error)
        elif answer.error and answer.error != self._logged:
            log.warning("Webhook %s fails: %s. It is tried again.", self._name, answer.error)
        elif self._logged and not answer.error:
            log.info("Webhook %s works again.", self._name)
        self._logged = answer.error

    def _give_up(self, error: str, before: datetime) -> None:
        with self._book.writing() as connection:
            count = deliveries.give_up(connection, self._name, error, before)
        if count:
            log.warning(
                "Webhook %s: gave up on %s. See `excitability webhooks failures`.",
                self._name,
                counted(count, "message"),
            )


def _is_paused(state: sa.Row[Any], now: datetime) -> bool:
    # A clock that is set back ends the pause, which it would otherwise lengthen.
    return state.retry_at is not None and state.tried_at <= now < state.retry_at
