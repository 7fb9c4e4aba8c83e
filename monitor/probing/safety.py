"""The limits on a dose, the arming switch, and the gate that every pulse passes.

`Gate.fire` holds the only call that makes a stimulator fire. A dose is refused, never adjusted.
"""

import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Protocol

from monitor.core.clock import Clock
from monitor.core.errors import Cause, Stop
from monitor.core.settings.dose import Dose, Entry, Fate
from monitor.core.settings.site import Limits
from monitor.devices.stimulators.stimulator import Stimulator

_LATE_S = 5.0  # A pulse that is later than this was held up by something that nobody planned.
_READ_BACK_S = 1.0  # How long a read-back of the device holds.


def shannon_k(charge_uc: float, area_cm2: float) -> float:
    """Shannon (1992): the logarithm of charge times charge density, per phase."""
    return math.log10(charge_uc) + math.log10(charge_uc / area_cm2)


@dataclass(frozen=True)
class Rules:
    """What one patient may be given."""

    limits: Limits
    area_cm2: float | None
    attended: bool

    def breaches(self, dose: Dose, train_s: float, in_block: int, in_24h: int) -> list[str]:
        """List the limits that are passed or not set. `train_s` is 0 for a single pulse."""
        found = []
        if dose.kind != "electrical" and not self.attended:
            found.append("attended must be true: TMS and flashes need trained staff at hand")
        if dose.kind == "electrical" and not self.area_cm2:
            found.append("target needs the contact's size: disc_mm, cylinder_mm or area_mm2")
        if train_s and dose.kind != "sensory":
            found.append("stimulus.rate_hz: only sensory stimuli may come in trains")
        for key in ["min_interval_s"] + ["min_pause_s"] * bool(train_s):
            found += [f"limits.{key} is not set"] * (getattr(self.limits, key) is None)
        counts = {"max_pulses_per_block": in_block, "max_pulses_per_24h": in_24h}
        train = {"max_train_s": train_s} if train_s else {}
        for key, value in (self.figures(dose) | train | counts).items():
            if (limit := getattr(self.limits, key)) is None:
                found.append(f"limits.{key} is not set")
            elif not round(value, 9) <= limit:  # Written so that NaN fails.
                found.append(f"limits.{key} allows {limit:g}, and this needs {value:.6g}")
        return found

    def figures(self, dose: Dose) -> dict[str, float]:
        """Give a dose's figures, by the limit that bounds each."""
        if dose.kind == "magnetic":
            return {"max_output_percent": dose.intensity}
        if dose.kind != "electrical" or not self.area_cm2:
            return {}
        first, second = dose.charges_uc
        charge = max(first, second)
        return {
            "max_current_ma": max(dose.intensity, dose.return_ma),
            "max_charge_uc": charge,
            "max_density_uc_cm2": charge / self.area_cm2,
            "max_shannon_k": shannon_k(charge, self.area_cm2),
            "max_imbalance_percent": 100 * abs(first - second) / charge,
        }


class Switch:
    """Whether a bed is armed. It lives in memory only, so every start is disarmed."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._lock = clock, threading.RLock()
        self._ends: tuple[datetime, float] | None = None
        self._stop = Stop(Cause.OPERATOR, "It has not been armed.")
        self.n_stops = 0

    @property
    def is_on(self) -> bool:
        return self._ends is not None

    def arm(self, hours: float, n_stops: int) -> datetime:
        """Arm, unless it was disarmed since `n_stops` was read. Give when the arming ends."""
        with self._lock:
            if n_stops != self.n_stops:
                raise self._stop
            until = self._clock.now() + timedelta(hours=hours)
            self._ends = until, self._clock.uptime() + 3600 * hours
            return until

    def disarm(self, stop: Stop) -> None:
        """From any thread. No command to fire goes out after this returns."""
        with self._lock:
            self._stop, self._ends = stop, None
            self.n_stops += 1

    def check(self) -> None:
        """Raise the reason if it is not armed."""
        with self._lock:
            ends = self._ends
            if ends and (self._clock.now() >= ends[0] or self._clock.uptime() >= ends[1]):
                self.disarm(Stop(Cause.EXPIRED, "The time that it was armed for is over."))
            if self._ends is None:
                raise Stop(self._stop.cause, str(self._stop))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Stay armed for a moment: `disarm` waits."""
        with self._lock:
            self.check()
            yield


class Ledger(Protocol):
    def in_block(self, block: int) -> int: ...

    def in_24h(self) -> int: ...

    def book(self, block: int, dose: Dose, due_s: Sequence[float]) -> list[Entry]:
        """Return only once the entries would survive a power cut."""

    def settle(self, entries: Sequence[Entry]) -> None: ...


class Gate:
    """For each pulse or train: `book`, `read_back`, `fire` once for each entry, and `settle`."""

    def __init__(
        self, rules: Rules, switch: Switch, device: Stimulator[Any], ledger: Ledger, clock: Clock
    ) -> None:
        self._rules, self._switch, self._device = rules, switch, device
        self._ledger, self._clock = ledger, clock
        self._booked: list[Entry] = []
        self._unwritten: list[Entry] = []
        self._waiting: deque[Entry] = deque()
        self._read_back_s = -math.inf
        self._last_s = clock.uptime()  # A daemon before this one may have fired just now.

    def free_at_s(self, *, leads_train: bool) -> float:
        """Give the earliest time for the next pulse."""
        limits = self._rules.limits
        pause_s = (limits.min_pause_s or math.inf) if leads_train else 0.0
        return self._last_s + max(limits.min_interval_s or math.inf, pause_s)

    def book(self, block: int, dose: Dose, due_s: float, count: int, period_s: float) -> None:
        """Check pulses against every limit, and write them to the ledger."""
        self.settle()
        self._switch.check()
        totals = self._ledger.in_block(block) + count, self._ledger.in_24h() + count
        if found := self._rules.breaches(dose, count * period_s * (count > 1), *totals):
            raise Stop(Cause.LIMIT, f"A pulse was refused: {'; '.join(found)}.")
        self._booked = self._ledger.book(block, dose, [due_s + i * period_s for i in range(count)])
        self._waiting = deque(self._booked)

    def read_back(self) -> bool:
        """Check the device's state and heat. Tell whether it is charged."""
        asked_s, self._read_back_s = self._clock.uptime(), -math.inf
        ready = self._device.ready()
        heat_c, most_c = self._device.coil_c, self._rules.limits.max_coil_c or 0.0
        if heat_c is not None and heat_c > most_c:
            reason = f"The coil is at {heat_c:g} °C, and limits.max_coil_c allows {most_c:g}."
            raise Stop(Cause.HOT_COIL, reason)
        if ready:
            self._read_back_s = asked_s
        return ready

    def fire(self, eeg_good_until_s: float, aimed_s: float | None = None) -> float:
        """Give the next booked pulse, and say when. Whatever happens, it is never tried again.

        `aimed_s` is the moment that a phase gave it after the booking. Only the ledger uses it.
        """
        entry = self._waiting.popleft()
        is_first = entry is self._booked[0]
        with self._switch.held():
            now_s = self._clock.uptime()
            if now_s > entry.due_s + _LATE_S:
                raise Stop(Cause.CLOCK, "The computer stalled or slept before a pulse.")
            if not now_s <= eeg_good_until_s:
                raise Stop(Cause.EEG, "The newest EEG was too old for a pulse to be given.")
            if now_s < self.free_at_s(leads_train=is_first and len(self._booked) > 1):
                raise Stop(Cause.LIMIT, "A pulse was refused: it came too soon after the last.")
            unread = is_first and now_s > self._read_back_s + _READ_BACK_S
            if unread or self._device.dose != entry.dose:
                raise Stop(Cause.DEVICE, "The stimulator was not known to be ready for a pulse.")
            entry.fate, entry.fired_s, self._read_back_s = Fate.UNCONFIRMED, now_s, -math.inf
            entry.due_s = entry.due_s if aimed_s is None else aimed_s
            try:
                self._device.fire()
            finally:
                self._last_s = self._clock.uptime()
        entry.fate = Fate.CONFIRMED if self._device.confirm() else Fate.SENT
        return now_s

    def settle(self) -> None:
        """Withhold what is still booked, and write down what became of each entry."""
        self._unwritten += self._booked
        self._booked = []
        self._waiting.clear()
        if self._unwritten:
            self._ledger.settle(self._unwritten)
            self._unwritten = []
