"""What all emulators share: time that is handed in, faults, and the record of a stimulus."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from monitor.core.errors import InputError

Timer = tuple[float, Callable[[], None]]  # When it is due, and what happens then.


@dataclass(frozen=True)
class Output:
    """One stimulus that left the device.

    Attributes
    ----------
    at_s
        Its onset, on the clock that is handed to the emulator.
    intensity
        Percent of maximum output (TMS), peak volts (Pulse Pal), peak mA (StimJim), or the
        lines that rose (trigger boxes).
    phases
        Signed volts or mA, and microseconds, of each phase that was not zero, as delivered.
        A level that stays lasts `inf`.
    """

    at_s: float
    intensity: float
    phases: tuple[tuple[float, float], ...] = ()
    reverse: bool = False
    channel: int = 1


class Emulator(ABC):
    """A device as a state machine. It reads no clock, never sleeps and does no I/O."""

    faults: ClassVar[dict[str, str]] = {
        "silence": "Commands take effect, but nothing is answered.",
        "deaf": "Commands have no effect, and nothing is answered.",
        "partial": "Only the first half of each reply is sent.",
        "checksum": "Each reply is corrupted.",
        "unplug": "The port goes away.",
        "dud": "Firing seems to work, but no stimulus leaves the device.",
    }

    def __init__(self, on_pulse: Callable[[Output], None]) -> None:
        self._on_pulse = on_pulse
        self._injected: set[str] = set()
        self._command = bytearray()  # What has arrived of the next one.
        self._outbox = bytearray()
        self._now_s = 0.0
        self._until_s = 0.0  # Where the present tick ends, so that idle work can be skipped.
        self._last_byte_s = 0.0

    @property
    @abstractmethod
    def live(self) -> bool:
        """Whether the device is in a state that a driver must not leave behind."""

    @property
    def unplugged(self) -> bool:
        return "unplug" in self._injected

    @property
    def due_s(self) -> float | None:
        """When `tick` next has work, which may be in the past; None if it has none."""
        if self._outbox:
            return self._now_s
        return min((at_s for at_s, _ in self._timers()), default=None)

    def receive(self, data: bytes, now_s: float) -> bytes:
        """Take bytes from the host, split anywhere, and give what the device sends."""
        sent = self.tick(now_s)
        for byte in data:
            if self._injected & {"deaf", "unplug"}:
                break
            self._last_byte_s = now_s
            self._command.append(byte)
            self._parse()
            sent += self.tick(now_s)  # A command may start something that the next one meets.
        return sent

    def tick(self, now_s: float) -> bytes:
        """Let time pass, and give what the device sends meanwhile."""
        self._until_s = now_s
        while due := [timer for timer in self._timers() if timer[0] <= now_s]:
            at_s, action = min(due, key=lambda timer: timer[0])
            self._now_s = max(self._now_s, at_s)
            action()
        self._now_s = now_s
        sent = bytes(self._outbox)
        self._outbox.clear()
        return sent

    def edge(self, trigger_input: int, now_s: float) -> bytes:
        """Raise a trigger input, if the device has one, and give what it sends."""
        return self.tick(now_s)

    def inject(self, fault: str) -> None:
        """Start one of `faults`."""
        check_choice("fault", fault, self.faults)
        self._injected.add(fault)

    def mend(self) -> None:
        """End all faults. What they did, such as disarming, is not undone."""
        self._injected.clear()

    @abstractmethod
    def _parse(self) -> None:
        """Obey and remove `_command`, if it is complete."""

    @abstractmethod
    def _timers(self) -> Iterator[Timer]:
        """List what will happen with no further command. Ties go to the first listed."""

    def _send(self, reply: bytes) -> None:
        if self._injected & {"silence", "deaf", "unplug"}:
            return
        if "checksum" in self._injected:
            reply = self._corrupt(reply)
        self._outbox += reply[: len(reply) // 2] if "partial" in self._injected else reply

    def _corrupt(self, reply: bytes) -> bytes:
        # Line ends are spared, or this would look like silence to a reader of lines.
        return bytes(byte if byte in b"\r\n" else byte ^ 0x80 for byte in reply)

    def _deliver(self, output: Output) -> None:
        if output.intensity and "dud" not in self._injected:
            self._on_pulse(output)

    def _deliver_phases(
        self, at_s: float, phases: Iterable[tuple[float, float]], channel: int
    ) -> None:
        kept = tuple((level, float(width_us)) for level, width_us in phases if level and width_us)
        peak = max((abs(level) for level, _ in kept), default=0.0)
        self._deliver(Output(at_s, peak, kept, channel=channel))


TMS_FAULTS = Emulator.faults | {
    "hot_coil": "The coil is at 42 °C.",
    "panel": "Somebody raises the intensity by 20 points at the device.",
}


def check_choice(name: str, value: object, allowed: Iterable[object]) -> None:
    if value not in (choices := list(allowed)):
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(map(str, choices))}.")


def check_amounts(**amounts: float | None) -> None:
    for name, amount in amounts.items():
        if amount is not None and not 0 <= amount < math.inf:
            raise InputError(f"{name} must be a finite number from 0 up, not {amount!r}.")
