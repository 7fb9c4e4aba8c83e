"""A bed's entries in the store. One that cannot be written now is kept until it can."""

import logging
from collections import deque
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import Clock, iso
from monitor.core.errors import Cause, InputError, Stop, StoreError
from monitor.core.text import counted
from monitor.service.daemon.site import BedPlan
from monitor.store import journal
from monitor.store.alerts import add_alert
from monitor.store.archive import CUT_SHORT, SET_UP, archive_name, once_whole
from monitor.store.database import Store, insert
from monitor.store.journal import Outcome
from monitor.store.patients import ensure_patient, require_patient
from monitor.store.profile import Finding, add_finding
from monitor.store.schema import armings, planned_blocks

log = logging.getLogger(__name__)
_PLANNED_STOPS = (Cause.OPERATOR, Cause.EXPIRED, Cause.SHUTDOWN)


class Logbook:
    def __init__(self, store: Store, plan: BedPlan, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._backlog: deque[Callable[[sa.Connection], object]] = deque()
        self._schedule = plan.sequence.schedule.name  # Of the newest arming.
        self.warning: str | None = None
        with store.writing() as connection:
            if ensure_patient(connection, plan.patient, clock.now()):
                log.info("Created patient %r, in time zone %s.", plan.patient.id, plan.patient.zone)
            self.patient = require_patient(connection, plan.patient.id)
        if self.patient != plan.patient:
            kind = "simulated" if self.patient.simulated else "real"
            raise InputError(
                f"The store has {self.patient.id!r} as a {kind} patient in {self.patient.zone}. "
                "Make the bed's patient, mode and timezone agree with that, or use another id."
            )

    def flush(self) -> None:
        if self._backlog:
            with self._store.writing() as connection:
                for entry in self._backlog:
                    entry(connection)
            self._backlog.clear()
            self.warning = None

    def try_flush(self) -> None:
        try:
            self.flush()
        except StoreError as error:
            if not self.warning:
                log.error("%s: records wait in memory. %s", self.patient.id, error)
            self.warning = f"Records wait in memory, and are lost if the daemon ends. {error}"

    def recover(self) -> sa.Row[Any] | None:
        """Account for what a daemon that died has left open; give the last arming."""
        with self._store.reading() as connection:
            arming = journal.last_arming(connection, self.patient)
            running = journal.blocks_that_are(connection, Outcome.RUNNING, self.patient)
        stop = Stop(
            Cause.CRASH, "The daemon ended without warning: a crash, a kill or a power cut."
        )
        for block in running:
            whole = once_whole(block.archive)
            if whole != block.archive and (self._store.path.parent / whole).exists():
                self.recorded(block.id, block.archive)
            else:
                self.aborted(block.id, stop)
        if arming and arming.stopped is None:
            self.disarmed(arming.id, stop)
        self._schedule = arming.settings["name"] if arming else self._schedule
        self.flush()
        with self._store.reading() as connection:
            return journal.last_arming(connection, self.patient)

    def audit(
        self, action: str, detail: str, operator: str | None = None, level: int = logging.INFO
    ) -> None:
        log.log(
            level,
            "%s: %s%s. %s",
            self.patient.id,
            action,
            f" ({operator})" * bool(operator),
            detail,
        )
        facts = {"action": action, "detail": detail, "operator": operator}
        self._later(journal.add_audit, patient=self.patient, time=self._clock.now(), **facts)

    def armed(self, plan: BedPlan, operator: str, start: datetime, until: datetime) -> int:
        """Write an arming at once, and give its id."""
        settings = plan.table.model_dump(mode="json", exclude={"stimulator": {"unlock_code"}})
        settings |= plan.sequence.schedule.model_dump(
            mode="json", include={"name", "stimulus", "dose", "timing", "phase"}
        )
        settings["given"] = plan.stimulation and plan.stimulation.dose
        settings["length_s"] = plan.sequence.length_s
        row = {"operator": operator, "start": start, "until": until, "settings": settings}
        self.flush()
        with self._store.writing() as connection:
            arming = insert(connection, armings, row | {"patient": self.patient.id})
            detail = f"Until {iso(until)}."
            journal.add_audit(connection, self.patient, start, "armed", detail, operator)
        self._schedule = settings["name"]
        log.info("%s: armed (%s). %s", self.patient.id, operator, detail)
        return arming

    def plan_ends(self, arming: int, until: datetime) -> None:
        self._later(journal.change_arming, arming=arming, until=until)

    def disarmed(self, arming: int, stop: Stop) -> None:
        level = logging.INFO if stop.cause in _PLANNED_STOPS else logging.WARNING
        self.audit("disarmed", f"{stop} Cause: {stop.cause}.", level=level)
        self._later(journal.change_arming, arming=arming, stopped=str(stop))
        self._alert("probing.disarmed", stop)
        if stop.cause in (Cause.DEVICE, Cause.HOT_COIL):
            self._alert("device.fault", stop)

    def device_fault(self, reason: str) -> None:
        self.audit("fault", reason, level=logging.ERROR)
        self._alert("device.fault", Stop(Cause.DEVICE, reason))

    def begin_block(
        self, arming: int, time: datetime, seed: int, *, is_task: bool = False
    ) -> tuple[int, str]:
        """Write a block at once; give its id, and the name of its raw file."""
        self.flush()
        with self._store.writing() as connection:
            row = self._block(arming, time, Outcome.RUNNING) | {"seed": seed}
            block = insert(connection, planned_blocks, row)
            archive = archive_name(self.patient.id, block, time, SET_UP if is_task else CUT_SHORT)
            journal.change_block(connection, block, archive=archive)
        log.info("%s: block %d begins.", self.patient.id, block)
        return block, archive

    def recorded(self, block: int, archive: str) -> None:
        changes = {"outcome": Outcome.RECORDED, "archive": once_whole(archive)}
        self._later(journal.change_block, block=block, **changes)

    def concluded(self, block: int, result: str, finding: Finding | None) -> None:
        """End a task's block, which the measuring process has nothing to do with."""
        outcome = Outcome.MEASURED if finding else Outcome.REJECTED
        with self._store.writing() as connection:
            journal.change_block(connection, block, outcome=outcome, reason=result)
            if finding:
                add_finding(connection, self.patient, finding)

    def aborted(self, block: int, stop: Stop) -> None:
        log.warning("%s: block %d is aborted.", self.patient.id, block)
        self._later(journal.change_block, block=block, outcome=Outcome.ABORTED, reason=str(stop))
        self._alert("block.aborted", stop)

    def missed(self, arming: int, times: list[datetime], reason: str) -> None:
        if times:
            log.info("%s: %s missed. %s", self.patient.id, counted(len(times), "block"), reason)
            rows = [self._block(arming, t, Outcome.MISSED) | {"reason": reason} for t in times]
            self._backlog.append(
                lambda connection: connection.execute(planned_blocks.insert(), rows)
            )

    def _block(self, arming: int, time: datetime, outcome: Outcome) -> dict[str, Any]:
        names = {"patient": self.patient.id, "schedule": self._schedule}
        return names | {"arming": arming, "time": time, "outcome": outcome}

    def _alert(self, kind: str, stop: Stop) -> None:
        data = {"cause": stop.cause, "reason": str(stop)}
        self._later(add_alert, patient=self.patient, now=self._clock.now(), kind=kind, data=data)

    def _later(self, write: Callable[..., None], **arguments: Any) -> None:
        self._backlog.append(partial(write, **arguments))
