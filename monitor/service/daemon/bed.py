"""One bed: its arming, its planned blocks, and what follows a stop.

One thread calls `start`, `step` and `close`. Any thread may call the methods for operators.
"""

import logging
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from monitor.core.clock import Clock, iso
from monitor.core.errors import Cause, DaemonError, InputError, Stop, StoreError
from monitor.core.settings.timing import Timing
from monitor.probing.baseline import Baseline
from monitor.probing.calendar import Calendar
from monitor.probing.delivery import Delivery
from monitor.probing.safety import Gate, Switch
from monitor.probing.watch import Watch
from monitor.service.daemon.control import Message
from monitor.service.daemon.hazards import Hazards
from monitor.service.daemon.logbook import Logbook
from monitor.service.daemon.orders import Hands, Order
from monitor.service.daemon.rig import Rig
from monitor.service.daemon.site import BedPlan, Site
from monitor.service.daemon.tasks import Task, make_task
from monitor.store.archive import ArchiveWriter
from monitor.store.database import Store
from monitor.store.journal import last_block

log = logging.getLogger(__name__)
_GRACE = timedelta(seconds=4)  # A block that cannot start by then is missed.


@dataclass
class _Arming:
    """It outlives a fault, so that the blocks that it planned are counted as missed."""

    id: int
    operator: str
    until: datetime
    calendar: Calendar
    agreed: Sequence[str] = ()  # What the operator confirmed.


@dataclass
class _Block:
    time: datetime
    id: int | None = None
    writer: ArchiveWriter | None = None


@dataclass
class _Progress:
    """Of the newest task, for the command that follows it."""

    name: str
    arming: int
    lines: list[str] = field(default_factory=list)
    found: dict[str, Any] | None = None
    ending: str | None = None


class Bed:
    def __init__(
        self,
        site: Site,
        plan: BedPlan,
        store: Store,
        clock: Clock,
        rig: Rig,
        on_recorded: Callable[[], None],
    ) -> None:
        self.plan, self.switch = plan, Switch(clock)
        self._site, self._store, self._clock = site, store, clock
        self._rig, self._on_recorded = rig, on_recorded
        self._logbook = Logbook(store, plan, clock)
        self._hazards = Hazards(site, plan, store, clock)
        device, ledger = rig.stimulator, self._hazards.ledger
        self._gate = device and Gate(plan.rules, self.switch, device, ledger, clock)
        self._requests: deque[tuple[Callable[[], Message], Future[Message]]] = deque()
        self._arming: _Arming | None = None
        self._baseline = Baseline(plan.table.stops) if device else None
        self._watch: Watch | None = None  # From arming until the stop is dealt with.
        self._block: _Block | None = None
        self._order: Order | None = None  # As long as `_watch`.
        self._progress: _Progress | None = None
        self._reason = "It has not been armed."
        self.question: list[str] = []
        self.confirmed: list[str] = []

    def arm(
        self, operator: str, hours: float, confirmed: list[str], task: Message | None = None
    ) -> Future[Message]:
        """Arm, or renew. A disarm that comes before this is carried out cancels it.

        With a `task`, it is armed for that alone, and for no longer than that may take.
        """
        n_stops = self.switch.n_stops
        return self._request(partial(self._arm, operator, hours, confirmed, task, n_stops))

    def disarm(self, operator: str | None) -> Future[Message]:
        """No pulse is sent after this returns. The answer follows once the device is safe."""
        self.switch.disarm(Stop(Cause.OPERATOR, f"Disarmed by {operator or 'an operator'}."))
        return self._request(partial(self._end_plan, operator))

    def confirm(self, operator: str, steps: list[str]) -> Future[Message]:
        return self._request(partial(self._confirm, operator, steps))

    def status(self) -> Message:
        arming, armed = self._arming, self._watch is not None and self.switch.is_on
        given, last, order, progress = None, None, self._order, self._progress
        # Copied first, so that the rest is no older than the task's end.
        task = progress and dict(vars(progress))
        plan = order.plan if order else self.plan
        warnings = self._rig.warning, self._logbook.warning, self._site.staleness()
        with suppress(StoreError), self._store.reading() as connection:
            given, last = self._hazards.ledger.in_24h(), last_block(connection, self.plan.patient)
        return {
            "patient": self.plan.patient.id,
            "timezone": self.plan.patient.zone.key,
            "mode": self.plan.table.mode,
            "schedule": plan.sequence.schedule.name,
            "dose": plan.stimulation and plan.stimulation.dose,
            "armed": armed,
            "operator": arming.operator if arming and armed else None,
            "until": iso(arming.until) if arming and armed else None,
            "next_block": iso(arming.calendar.next) if arming and armed else None,
            "question": self.question,
            "reason": None if armed else self._reason,
            "warning": " ".join(filter(None, warnings)) or None,
            "device_is_safe": not armed and not self._rig.warning,
            "pulses_24h": given,
            "max_pulses_per_24h": self.plan.table.limits.max_pulses_per_24h,
            "last_block": last and last | {"time": iso(last["time"])},
            "task": task,
        }

    def start(self) -> None:
        """Account for the time when no daemon ran. The rig has been secured, or tried."""
        self._logbook.audit("started", f"Disarmed. Stimulator: {self._rig.name}.")
        if self._rig.warning:
            self._logbook.device_fault(self._rig.warning)
        if last := self._logbook.recover():
            timing, length_s = Timing(**last.settings["timing"]), last.settings["length_s"]
            span = last.start, last.until, last.accounted
            calendar = Calendar(timing, self.plan.patient.zone, length_s, *span)
            self._arming = _Arming(last.id, last.operator, last.until, calendar)
            self._reason = last.stopped
            due = calendar.take_due(self._clock.now())
            self._logbook.missed(last.id, due, "The daemon was not running.")
            self._logbook.flush()

    def step(self) -> None:
        """Do what is due, which may be a whole block."""
        try:
            self.attend()
            if self._watch:
                self._watch.idle()
            else:
                self._rig.secure(patiently=True)
            if self._arming:
                self._take_blocks(self._arming)
            if self._watch:
                self._logbook.flush()
        except Exception as error:
            self._stand_down(_as_stop(error))
        self._logbook.try_flush()
        with suppress(StoreError):  # Each is tried again in the next round.
            self._hazards.ledger.follow_clock()
            self._settle()

    def close(self) -> None:
        self._stand_down(Stop(Cause.SHUTDOWN, "The daemon was stopped."))
        self._rig.secure()
        self._logbook.audit("stopped", self._rig.warning or "The daemon ends.")
        while self._requests:
            self._requests.popleft()[1].set_exception(DaemonError("The daemon is stopping."))
        self._logbook.flush()

    def attend(self) -> None:
        """Serve requests, and raise `Stop` if an armed bed has cause."""
        while True:
            # Looked at first, so that a disarm is always dealt with before a later request.
            has_request = bool(self._requests)
            if self._watch:
                self._hazards.check_time()
                self.switch.check()
            if not has_request:
                break
            job, answer = self._requests.popleft()
            try:
                answer.set_result(job())
            except (InputError, DaemonError) as error:
                answer.set_exception(error)
            except Exception as error:
                answer.set_exception(DaemonError(str(stop := _as_stop(error))))
                raise stop from None
        if self._watch and self._order:
            self._hazards.check()
            if self._order.rests_on_findings:
                with self._store.reading() as connection:
                    self._order.check(connection, self._clock.now())
        if self._block:
            self._hazards.check_quiet()

    def _request(self, job: Callable[[], Message]) -> Future[Message]:
        answer: Future[Message] = Future()
        self._requests.append((job, answer))
        return answer

    def _arm(
        self, operator: str, hours: float, confirmed: list[str], task: Message | None, n_stops: int
    ) -> Message:
        most = self.plan.table.limits.max_armed_hours
        hours = most if task else hours
        try:
            if not 0 < hours <= most:
                raise InputError(
                    f"--hours must be above 0 and at most limits.max_armed_hours, {most:g}; "
                    f"got {hours:g}."
                )
            if stale := self._site.staleness():
                raise InputError(stale)
            if self._watch and (task or isinstance(self._order, Task)):
                raise InputError("The bed is busy. Wait, or `excitability disarm` it first.")
            if self._watch and self._arming:
                if not set(confirmed) <= set(self._arming.agreed):
                    raise InputError("It was armed meanwhile, with other than you confirmed.")
                self._renew(self._arming, operator, self.switch.arm(hours, n_stops))
                return self.status()
            self._hazards.check()
            order, device = self._make_order(task), self._rig.stimulator
            self._hazards.check_room_for_block(order.n_needed)
            if isinstance(order, Task):
                hours = order.hours_from(self._clock.now())
            steps = device.by_hand(order.plan.sequence.doses[0]) if device else []
            if order.steps + steps != confirmed:
                return {"armed": False, "question": order.steps + steps}
            self._begin_arming(order, operator, hours, steps, n_stops)
        except (InputError, Stop, StoreError) as error:
            self._logbook.audit("refused", f"Not armed. {error}", operator, logging.WARNING)
            if isinstance(error, StoreError):
                raise  # The bed stands down, since the switch may be on by now.
            self._logbook.try_flush()
            if not self._watch:
                self._rig.amplifier.close()
            kind = InputError if isinstance(error, InputError) else DaemonError
            raise kind(
                f"{'Not renewed' if self._watch and not task else 'Not armed'}. {error}"
            ) from None
        return self.status()

    def _make_order(self, task: Message | None) -> Order:
        n_left = (self.plan.table.limits.max_pulses_per_24h or 0) - self._hazards.ledger.in_24h()
        with self._store.reading() as connection:
            given = self.plan, connection, self._clock.now()
            return make_task(task, *given, n_left) if task else Order(*given)

    def _begin_arming(
        self, order: Order, operator: str, hours: float, steps: list[str], n_stops: int
    ) -> None:
        self._rig.open_for_dose()
        feed, table, sequence = self._rig.open_feed(), self.plan.table, order.plan.sequence
        with self._store.reading() as connection:
            order.connect(feed, connection)
        self._hazards.note_time()
        start, until = self._clock.now(), self.switch.arm(hours, n_stops)
        self._cut_plan_short()
        if order.steps or steps:
            self._logbook.audit("confirmed", _sentence(order.steps + steps), operator)
        arming = self._logbook.armed(order.plan, operator, start, until)
        timing, zone = sequence.schedule.timing, self.plan.patient.zone
        calendar = Calendar(timing, zone, sequence.length_s, start, until)
        self._arming = _Arming(arming, operator, until, calendar, order.steps + steps)
        self.confirmed = steps
        self._order = order
        if isinstance(order, Task):
            self._progress = _Progress(order.name, arming)
        has_triggers = table.amplifier.has_triggers
        self._watch = Watch(feed, table.stops, has_triggers, self._baseline, self._clock)

    def _renew(self, arming: _Arming, operator: str, until: datetime) -> None:
        arming.operator, arming.until = operator, until
        arming.calendar.end_at(until, self._clock.now())
        self._logbook.plan_ends(arming.id, until)
        self._logbook.audit("renewed", f"Until {iso(until)}.", operator)
        self._logbook.flush()

    def _end_plan(self, operator: str | None) -> Message:
        self._rig.secure()
        self._cut_plan_short()
        self._logbook.audit("disarm asked", "No further block is planned.", operator)
        self._logbook.try_flush()
        return self.status()

    def _cut_plan_short(self) -> None:
        now, arming, self._arming = self._clock.now(), self._arming, None
        if arming and arming.until > now:
            self._logbook.plan_ends(arming.id, now)
        if arming:
            self._miss(arming, arming.calendar.take_due(now))

    def _confirm(self, operator: str, steps: list[str]) -> Message:
        if not steps or steps != self.question:
            raise InputError("That is no longer being asked. See `excitability status`.")
        self._logbook.audit("confirmed", _sentence(steps), operator)
        self._logbook.flush()
        self.question, self.confirmed = [], steps
        return self.status()

    def _take_blocks(self, arming: _Arming) -> None:
        now = self._clock.now()
        due = arming.calendar.take_due(now)
        in_time = due.pop() if self._watch and due and now - due[-1] <= _GRACE else None
        self._miss(arming, due)
        if not self._watch or not (order := self._order):
            return
        if in_time:
            self._block = _Block(in_time)
            self._run_block(arming, self._block, self._watch, order)
            self._block = None
            self._logbook.flush()
            self._on_recorded()
        if isinstance(order, Task) and not arming.calendar.next:
            raise Stop(Cause.EXPIRED, order.result or "The computer ran late, so it never began.")
        timing = order.plan.sequence.schedule.timing
        if not (timing.every_s or timing.at or arming.calendar.next):
            raise Stop(Cause.EXPIRED, "Its schedule gives one block for each arming.")

    def _miss(self, arming: _Arming, times: list[datetime]) -> None:
        busy = "The block before it, or the computer, ran late."
        self._logbook.missed(
            arming.id, times, busy if self._watch else f"Not armed since: {self._reason}"
        )

    def _run_block(self, arming: _Arming, block: _Block, watch: Watch, order: Order) -> None:
        sequence, device, layout = order.plan.sequence, self._rig.stimulator, watch.feed.layout
        self._hazards.check(4 * len(layout.labels) * layout.sfreq * sequence.length_s)
        self._hazards.check_room_for_block(order.n_needed)
        seed = zlib.crc32(f"{self.plan.patient.id} {block.time}".encode())
        block.id, name = self._logbook.begin_block(
            arming.id, block.time, seed, is_task=isinstance(order, Task)
        )
        block.writer = ArchiveWriter(self._site.home, name, *layout[:3], order.plan.stimulation)
        watch.begin(block.writer)
        delivery = Delivery(self.switch, watch, self, self._clock)
        finding = None
        if device and self._gate:
            finding = order.give(Hands(block.id, seed, delivery, self._gate, device, self._tell))
        else:
            delivery.record(sequence.length_s)
        if isinstance(order, Task) and self._progress:
            block.writer.close()
            if finding:
                finding = replace(finding, data=finding.data | {"operator": arming.operator})
            self._logbook.concluded(block.id, order.result, finding)
            self._progress.found = finding.data if finding else None
        else:
            block.writer.finish()
            self._logbook.recorded(block.id, name)

    def _tell(self, line: str) -> None:
        log.info("%s: %s", self.plan.patient.id, line)
        if self._progress and not self._progress.ending:
            self._progress.lines.append(line)

    def _settle(self) -> None:
        if self._gate:
            self._gate.settle()

    def _stand_down(self, stop: Stop) -> None:
        """First the switch, then the device, and only then the records, which may well fail."""
        self.switch.disarm(stop)
        was_armed, self._watch, self.question = self._watch is not None, None, []
        block, self._block, self._order = self._block, None, None
        if was_armed:
            self._reason = str(stop)
        self._rig.make_safe()
        if self._progress and not self._progress.ending:
            self._progress.ending = str(stop)
        with suppress(StoreError):  # Entries that stay unconfirmed count as given.
            self._settle()
        with suppress(OSError):
            if block and block.writer:
                block.writer.close()
        if block and block.id:
            self._logbook.aborted(block.id, stop)
        elif block and self._arming:
            self._logbook.missed(self._arming.id, [block.time], str(stop))
        if was_armed and self._arming:
            self._logbook.disarmed(self._arming.id, stop)
        if was_armed and self._rig.warning:
            self._logbook.device_fault(self._rig.warning)


def _as_stop(error: Exception) -> Stop:
    if isinstance(error, Stop):
        return error
    if isinstance(error, StoreError | OSError):
        return Stop(Cause.STORAGE, f"A write failed: {error}")
    log.error("A fault in this program:", exc_info=error)
    return Stop(Cause.CRASH, f"A fault in this program: {error!r}. The daemon's log has more.")


def _sentence(steps: list[str]) -> str:
    text = "; ".join(steps)
    return f"{text[0].upper()}{text[1:]}."
