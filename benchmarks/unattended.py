"""Take the daemon's parts through a script of faults, hour by hour, on an injected clock."""

import os
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from benchmarks.bedside import Eeg, InjectedClock, Listener, Wire, full_disk, low_disk
from monitor.core.diary import Attack, Diary
from monitor.core.errors import Cause, Stop, StoreError
from monitor.service.daemon.bed import Bed
from monitor.service.daemon.rig import Rig
from monitor.service.daemon.site import load_site
from monitor.service.daemon.worker import Worker
from monitor.service.webhooks.courier import Courier
from monitor.simulation.patient import VirtualPatient
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries
from monitor.store.diaries import TYPED, add_to_diary

ZONE = ZoneInfo("Europe/Berlin")
START = datetime(2025, 10, 24, tzinfo=ZONE).astimezone(UTC)  # The clocks change on days 3 and 157.
TIMES = ("02:30", "08:30", "14:30", "20:30")  # The first is repeated once a year, and skipped once.
PULSES, KEEP_RAW_DAYS, MONTH_DAYS = 10, 2, 30
_RENEW_HOURS, _ARMED_HOURS, _ATTACK_HOURS = 24, 72, 2
_SITE = f"""
keep_raw_days = {KEEP_RAW_DAYS}
[[beds]]
patient = "year"
timezone = "{ZONE.key}"
mode = "bench"
schedule = "ieeg-probe"
models = ["seizure-hourly"]
stimulator.driver = "stimjim"
stimulator.port = "wire"
amplifier.stream = "eeg"
amplifier.unit = "uV"
target.name = "LA1-LA2"
target.disc_mm = 4
stimulus.count = {PULSES}
stimulus.interval_s = 1.01
timing.at = {list(TIMES)}
stops.attack_hours = {_ATTACK_HOURS}
[beds.limits]
min_interval_s = 1
max_pulses_per_block = {PULSES}
max_pulses_per_24h = {PULSES * (len(TIMES) + 1)}
max_current_ma = 2
max_charge_uc = 0.2
max_density_uc_cm2 = 30
max_shannon_k = 1.5
max_imbalance_percent = 0
max_armed_hours = {_ARMED_HOURS}
[[webhooks]]
name = "ward"
"""


class Fault(NamedTuple):
    hour: int  # Of its month. One that strikes within a block waits for the next block.
    kind: str
    hours: int
    months: tuple[int, ...] = ()  # Counted from 0; else every month.


# No part is started anew from the third month to the twelfth, since that would hide a leak.
_ENDS = (0, 1, 12)
SCRIPT = (
    Fault(5, "dead consumer", 40),
    Fault(7, "kill", 1, _ENDS),
    Fault(16, "restart", 7, _ENDS),
    Fault(25, "EEG outage", 7),
    Fault(43, "power cut", 1, _ENDS),
    Fault(55, "full disk", 7, _ENDS),
    Fault(70, "low disk", 7),
    Fault(300, "EEG outage", 30),
    Fault(400, "dead consumer", 120, (1, 6)),  # Longer than messages are tried.
)
_WITHIN_A_BLOCK = ("kill", "EEG outage", "full disk")


class Killed(BaseException):
    """No handler of the daemon's catches it, so nothing is tidied up."""


class Parts:
    """What one run of the daemon holds, in one thread rather than in three processes."""

    def __init__(self, home: Path, clock: InjectedClock, wire: Wire, eeg: Eeg) -> None:
        self._site, self._clock = load_site(home), clock
        (plan,), (endpoint,) = self._site.beds, self._site.webhooks.endpoints
        rig = Rig(plan, clock, wire.open, eeg)
        rig.secure()
        self.store, self._book = Store(home, prompt=True), Deliveries(home)
        self._courier = Courier(self._site.webhooks, endpoint, self.store, self._book, clock)
        self._started = clock.now(), clock.uptime()
        self._worker = Worker(self._site, self.store, clock, self._started)
        self.bed = Bed(self._site, plan, self.store, clock, rig, lambda: None)
        self.bed.start()

    def work(self) -> None:
        try:
            self._worker.work()
        except StoreError:  # Its process would end, and the daemon would do this.
            self.bed.switch.disarm(Stop(Cause.STORAGE, "Blocks cannot be measured and stored."))
            self._worker = Worker(self._site, self.store, self._clock, self._started)

    def send(self) -> None:
        with suppress(StoreError):  # The sender tries again.
            self._courier.step()

    def let_go(self) -> None:
        """Do what the system does for a process that has ended."""
        self.store.close()
        self._book.close()


class Unattended:
    """An operator arms after each scripted fault and renews daily, and mends nothing else."""

    def __init__(self, home: Path, days: int, listener: Listener) -> None:
        self._home, self._listener, self.clock = home, listener, InjectedClock(START)
        site = home / "site.toml"
        site.write_text(f'{_SITE}url = "{listener.url}"\nsecret = "{listener.secret}"\n')
        site.chmod(0o600)
        os.utime(site, (START.timestamp(),) * 2)
        life = VirtualPatient(START, max(days + 1, 366), seed=1)
        self._attacks, self.wire = deque(life.attacks), Wire(self.clock, self._after_pulse)
        self._eeg = Eeg(self.clock, self.wire, life)
        self._parts: Parts | None = None
        self._lurking: deque[Fault] = deque()
        self._lasting: list[tuple[float, ExitStack]] = []  # With the time at which each ends.
        self._free_s, self._down_until_s, self._must_arm, self._block_from = 0.0, 0.0, True, 0
        self._cut_power: Fault | None = None
        self.faults: Counter[str] = Counter()
        self.excused_s: list[tuple[float, float]] = []  # When a block may be lost, from START.
        self.cpu_s: dict[str, list[float]] = {"give": [], "measure": [], "round": []}

    def live_hour(self, hour: int, due_s: float | None) -> None:
        """Do the round on the hour, and then the block that is due in this hour, if any."""
        self._skip_to(3600 * hour)
        self._recover()
        month, within = divmod(hour, 24 * MONTH_DAYS)
        for fault in SCRIPT:
            if fault.hour == within and month in (fault.months or [month]):
                self._schedule(fault)
        if parts := self._parts:
            before_s = time.process_time()
            self._write_diary(parts)
            parts.bed.step()
            is_wanted = self._must_arm or hour % _RENEW_HOURS == 0
            if is_wanted and self.clock.passed_s >= self._free_s:
                self._arm(parts)
            parts.work()
            parts.send()
            self.cpu_s["round"].append(time.process_time() - before_s)
        if due_s is not None and parts:
            self._skip_to(due_s)
            self._give_block(parts)

    def finish(self, hour: int) -> None:
        """End every fault, let the daemon catch up, and stop it."""
        self._skip_to(3600 * hour)
        self._recover(wholly=True)
        if parts := self._parts:
            parts.bed.step()
            parts.work()
            self._skip_to(self.clock.passed_s + 900)  # A new worker deletes nothing at first.
            parts.bed.close()
            parts.work()
            parts.send()
            parts.let_go()

    def _skip_to(self, passed_s: float) -> None:
        self.clock.passed_s = max(self.clock.passed_s, passed_s)
        if self._parts:  # Else the bed would rightly take it that the computer had slept.
            self._parts.bed._hazards.note_time()

    def _recover(self, *, wholly: bool = False) -> None:
        now_s = float("inf") if wholly else self.clock.passed_s
        for end_s, ending in self._lasting:
            if end_s <= now_s:
                ending.close()
        self._lasting = [each for each in self._lasting if each[0] > now_s]
        if not self._parts and now_s >= self._down_until_s:
            self._parts = Parts(self._home, self.clock, self.wire, self._eeg)

    def _arm(self, parts: Parts) -> None:
        answer = parts.bed.arm("script", _ARMED_HOURS, [])
        parts.bed.step()
        if not answer.result(0)["armed"]:
            raise RuntimeError(f"The bed was not armed: {answer.result()}")
        self.faults["arming" if self._must_arm else "renewal"] += 1
        self._must_arm = False

    def _write_diary(self, parts: Parts) -> None:
        now = self.clock.now()
        with suppress(StoreError):  # It is typed again an hour later.
            while self._attacks and self._attacks[0] <= now:
                diary = Diary((Attack.at(self._attacks[0], ZONE),))
                with parts.store.writing() as connection:
                    add_to_diary(connection, parts.bed.plan.patient, diary, TYPED, now)
                free = self._attacks.popleft() + timedelta(hours=_ATTACK_HOURS)
                self.faults["attack"] += 1
                if free > now:
                    self._excuse((free - START).total_seconds())

    def _give_block(self, parts: Parts) -> None:
        self._block_from, before_s = len(self.wire.pulses_s), time.process_time()
        try:
            parts.bed.step()
        except Killed:
            return
        is_whole = len(self.wire.pulses_s) - self._block_from == PULSES
        if is_whole and (fault := self._cut_power):  # The block is recorded, and not yet measured.
            self._cut_power = None
            self._strike(fault)
            return
        given_s = time.process_time()
        parts.work()
        if is_whole:
            self.cpu_s["give"].append(given_s - before_s)
            self.cpu_s["measure"].append(time.process_time() - given_s)
        parts.send()

    def _schedule(self, fault: Fault) -> None:
        if fault.kind in _WITHIN_A_BLOCK:
            self._lurking.append(fault)
        elif fault.kind == "power cut":
            self._cut_power = fault
        else:
            self._strike(fault)

    def _after_pulse(self) -> None:
        if self._lurking and len(self.wire.pulses_s) - self._block_from == PULSES // 2:
            self._strike(fault := self._lurking.popleft())
            if fault.kind == "kill":
                raise Killed

    def _strike(self, fault: Fault) -> None:
        self.faults[fault.kind] += 1
        end_s = 3600 * (self.clock.passed_s // 3600 + fault.hours)
        lasting = {
            "dead consumer": self._listener.dead,
            "EEG outage": self._eeg.lost,
            "low disk": lambda: low_disk(self._home),
            "full disk": full_disk,
        }
        if fault.kind in lasting:
            self._lasting.append((end_s, ending := ExitStack()))
            ending.enter_context(lasting[fault.kind]())
        elif parts := self._parts:
            if fault.kind == "restart":
                parts.bed.close()
            if fault.kind == "power cut":
                self.clock.reboot()
            parts.let_go()
            self._parts, self._down_until_s = None, end_s
        if fault.kind != "dead consumer":
            self._excuse(end_s, within_block=fault.kind in _WITHIN_A_BLOCK)

    def _excuse(self, end_s: float, *, within_block: bool = False) -> None:
        """Note that no block can be given from now until the first round after a time."""
        self._free_s, self._must_arm = max(self._free_s, end_s), True
        self.excused_s.append((self.clock.passed_s - 60 * within_block, -3600 * (-end_s // 3600)))
