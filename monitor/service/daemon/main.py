"""Run the daemon: a thread for each bed, the worker and the sender, and operators' requests."""

import gc
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

import filelock

from monitor.core.clock import Clock
from monitor.core.errors import Cause, DaemonError, InputError, Stop
from monitor.core.text import counted, listing
from monitor.service.daemon import control
from monitor.service.daemon.bed import Bed
from monitor.service.daemon.children import LOCK_FILE, Child
from monitor.service.daemon.control import Message, check_operator
from monitor.service.daemon.rig import Rig
from monitor.service.daemon.simulated import with_devices
from monitor.service.daemon.site import Site
from monitor.service.daemon.tasks import checked_task
from monitor.service.webhooks.sender import sending
from monitor.store.database import Store

log = logging.getLogger(__name__)
_STEP_S = 0.2
_RESTART_S, _STUCK_S = 10.0, 300.0
_SAFE_S = 8.0  # For a disarm's answer: a silent device may take this long to give up on.


@contextmanager
def only_daemon(home: Path) -> Iterator[None]:
    """Hold the home folder's lock, which the system frees if this process dies."""
    control.require_owner(home, "run its daemon")
    try:
        lock = filelock.FileLock(home / LOCK_FILE).acquire(timeout=1)
    except filelock.Timeout:
        raise DaemonError(f"A daemon already runs in {home}. See `excitability status`.") from None
    with lock:
        yield


class Daemon:
    def __init__(self, site: Site, clock: Clock) -> None:
        self._site, self._clock = site, clock
        self._beds: list[Bed] = []
        self._worker: Child | None = None
        self._started = clock.now(), clock.uptime()
        self._worker_started_s = 0.0
        self._ending = threading.Event()

    def run(self, should_end: Callable[[], bool], dashboard: AbstractContextManager[None]) -> None:
        """Serve until told to end. Call this within `only_daemon`."""
        with ExitStack() as stack:
            site, simulated = stack.enter_context(with_devices(self._site))
            rigs = [stack.enter_context(closing(Rig(plan, self._clock))) for plan in site.beds]
            for rig in rigs:  # Before all that could fail: a crash may have left them live.
                rig.secure()
            store = stack.enter_context(closing(Store(site.home, prompt=True)))
            stack.enter_context(sending(site.webhooks))  # It outlasts the beds' last alerts.
            stack.callback(self._close_worker)
            self._start_worker()
            for plan, rig in zip(site.beds, rigs, strict=True):
                self._beds.append(Bed(site, plan, store, self._clock, rig, self._nudge))
                stack.enter_context(closing(self._beds[-1])).start()
            threads = [threading.Thread(target=self._tend, args=(bed,)) for bed in self._beds]
            sys.setswitchinterval(0.0005)  # Else another thread could hold a pulse up for 5 ms.
            gc.freeze()  # So could a collection that goes through all the libraries' objects.
            stack.callback(self._end, threads)
            for thread in threads:
                thread.start()
            is_reachable = stack.enter_context(control.serving(site.home, self._handle))
            stack.enter_context(dashboard)
            stack.callback(self._end, threads)  # While `disarm` and `status` still get through.
            beds = counted(len(self._beds), "bed")
            log.info("Running as process %d, with %s. Nothing is armed.", os.getpid(), beds)
            while not should_end():
                if not is_reachable() or not all(thread.is_alive() for thread in threads):
                    raise DaemonError(
                        f"A bed or the socket in {site.home} is gone, so the daemon stops."
                    )
                if any(part.status is not None for part in simulated):
                    raise DaemonError("The simulated devices have ended, so the daemon stops.")
                self._watch_worker()
                self._clock.sleep(_STEP_S / 2)

    def _tend(self, bed: Bed) -> None:
        if sys.platform == "linux":
            with suppress(PermissionError):  # Where it is allowed, other programs delay no pulse.
                policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
                os.sched_setscheduler(0, policy, os.sched_param(1))
        while True:
            is_last = self._ending.is_set()
            bed.step()
            if is_last:
                return
            self._ending.wait(_STEP_S)

    def _end(self, threads: list[threading.Thread]) -> None:
        self._ending.set()
        while threads := [thread for thread in threads if thread.is_alive()]:
            self._disarm_all(Stop(Cause.SHUTDOWN, "The daemon was stopped."))
            threads[0].join(_STEP_S)

    def _disarm_all(self, stop: Stop) -> None:
        for bed in self._beds:
            bed.switch.disarm(stop)

    def _start_worker(self) -> None:
        self._worker_started_s = self._clock.uptime()
        # With the clock itself, since readings of two clocks cannot be compared on every system.
        payload = self._site, self._clock, self._started
        self._worker = Child("monitor.service.daemon.worker", payload)

    def _close_worker(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.close()

    def _watch_worker(self) -> None:
        if worker := self._worker:
            if worker.status is None and not worker.is_stuck(_STUCK_S):
                return
            how = "is stuck" if worker.status is None else f"ended with status {worker.status}"
            log.error("The measuring process %s. It is started again.", how)
        # Pulses whose responses cannot be stored are a dose for nothing.
        self._disarm_all(
            Stop(Cause.STORAGE, "Blocks cannot be measured and stored. See daemon.log.")
        )
        self._close_worker()
        if self._clock.uptime() - self._worker_started_s > _RESTART_S:
            self._start_worker()

    def _nudge(self) -> None:
        if worker := self._worker:
            worker.nudge()

    def _handle(self, request: Message, has_left: Callable[[], bool]) -> Message:
        beds, command = self._named(request.get("patient")), request["command"]
        if command == "status":
            return {"beds": [bed.status() for bed in beds]}
        if command == "disarm":
            # An odd name is cut to fit, since a stop is never refused.
            name = "".join(filter(str.isprintable, request["operator"] or ""))[:80]
            answers = [bed.disarm(name or None) for bed in beds]
            return {"beds": [_once_safe(*pair) for pair in zip(beds, answers, strict=True)]}
        (bed,), operator = beds, check_operator(request["operator"])
        if command == "confirm":
            return bed.confirm(operator, request["steps"]).result()
        if command != "arm" or self._ending.is_set() or has_left():
            raise DaemonError("Not armed: the daemon is stopping, or the request is out of date.")
        task = checked_task(request["task"]) if "task" in request else None
        hours = 0.0 if task else float(request["hours"])
        answer = bed.arm(operator, hours, request["steps"], task).result()
        if answer["armed"] and has_left():  # Whoever broke off `arm` takes it to be disarmed.
            bed.disarm(f"{operator}, who broke off `arm`")
        return answer

    def _named(self, patient: str | None) -> list[Bed]:
        ids = [bed.plan.patient.id for bed in self._beds]
        if patient is None:
            return self._beds
        for bed, name in zip(self._beds, ids, strict=True):
            if name.casefold() == patient.casefold():
                return [bed]
        raise InputError(
            f"The daemon has no bed for {patient!r}, so nothing changed. "
            f"It has {listing(ids) or 'none'}."
        )


def _once_safe(bed: Bed, answer: Future[Message]) -> Message:
    try:
        return answer.result(_SAFE_S)
    except TimeoutError:
        warning = "No pulse will be sent, but the stimulator has not yet confirmed that it is safe."
        return bed.status() | {"warning": warning, "device_is_safe": False}
