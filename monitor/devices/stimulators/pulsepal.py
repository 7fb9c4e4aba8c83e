"""Sanworks Pulse Pal 2: a voltage source, which sets the current of a linear isolator."""

import math
import struct
from typing import Annotated

from pydantic import Field

from monitor.core.settings.dose import Dose
from monitor.core.settings.loading import Count, Positive
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.stimulator import Options, Stimulator

_HANDSHAKE, _PROGRAM_ALL, _PROGRAM_ONE, _TRIGGER, _ABORT, _LOOP = 0x48, 0x49, 0x4A, 0x4D, 0x50, 0x52
_TICK_US = 50
_ZERO_V = 0x8000  # Code 0 would be -10 V.
_SLACK_TICKS = 8  # A train's end cuts its pulse short, and leaves charge behind.
_NEXT_PULSE_TICKS = 20_000  # Long after the train's end, so a train is one pulse.
# Each output at 0 V with trains of no length, and neither trigger input linked to any.
_BLANK = (
    struct.pack("<8I", 2, 0, 2, _NEXT_PULSE_TICKS, 0, 0, 0, 0) * 4
    + struct.pack("<H", _ZERO_V) * 12
    + bytes(16 + 8 + 2)
)


class _Options(Options):
    ma_per_volt: Positive
    channel: Annotated[Count, Field(le=4)] = 1


class PulsePal(Stimulator[_Options]):
    settings = _Options
    kinds = ("electrical",)
    caution = (
        "A Pulse Pal is not approved for people, and measures nothing. The current is right only "
        "if the isolator's range matches ma_per_volt."
    )

    if_silent = (
        "Check its power and cable. If it has halted, disconnect its outputs before you click its "
        "joystick: it then gives 5 V pulses on trigger input 1"
    )

    _over_s = 0.0  # When the last train ends.

    @property
    def intervals_s(self) -> tuple[float, float]:
        return 0.2, float("inf")

    def by_hand(self, dose: Dose) -> list[str]:
        return [f"the isolator is set to {self.options.ma_per_volt:g} mA per volt"]

    def fire(self) -> None:
        dose = self._prepared()
        self._write(bytes([0xD5, _TRIGGER, 1 << self.options.channel - 1]))
        self._over_s = self._clock.uptime() + self._train_ticks(dose) * _TICK_US / 1e6 + 0.01

    def _line(self) -> Line:
        return Line(115200, dtr=True)

    def _refusal(self, dose: Dose) -> str | None:
        volts = [ma / self.options.ma_per_volt for ma in (dose.intensity, dose.return_ma) if ma]
        if not 0.05 <= min(volts) <= max(volts) <= 10:  # Below, a step is over 0.5 % of the dose.
            return f"{dose.intensity:g} mA needs {volts[0]:g} V, and it gives 0.05 to 10 V"
        for length_us in (dose.phase_us, dose.return_us, dose.gap_us or 100):
            if length_us % _TICK_US or not 100 <= length_us <= 10_000:
                return f"it takes times of 100 to 10000 µs in steps of 50, not {length_us} µs"
        return None

    def _identify(self) -> str:
        build = self._handshake()
        if build < 20:  # Its commands have other lengths, so nothing more is sent.
            self._fail(f"has firmware {build}, of a Pulse Pal 1, which is not supported")
        self._disarm()
        return f"Pulse Pal 2, firmware {build}"

    def _prepare(self, dose: Dose) -> None:
        return  # `_ready` programs it.

    def _ready(self, dose: Dose) -> bool:
        # Nothing can be read back, and its joystick can change anything: so set it all anew.
        self._expect_silence()
        self._command(bytes([_PROGRAM_ALL]) + _BLANK)
        first, second = map(self._steps, (dose.intensity, dose.return_ma))
        lengths_us = dose.phase_us, dose.gap_us, dose.return_us
        for code, layout, value in (
            (1, "B", 1),  # Biphasic.
            (2, "H", _ZERO_V + first),
            (3, "H", _ZERO_V - second),  # Mirrored, so that equal phases cancel exactly.
            *((4 + index, "I", us // _TICK_US) for index, us in enumerate(lengths_us)),
            (10, "I", self._train_ticks(dose)),
        ):
            self._command(
                struct.pack("<3B" + layout, _PROGRAM_ONE, code, self.options.channel, value)
            )
        return True

    def _confirm(self, dose: Dose) -> bool:
        self._clock.sleep(self._over_s - self._clock.uptime())
        self._handshake()  # It reports no pulse; this shows only that it is alive.
        return False

    def _disarm(self) -> None:
        self._clock.sleep(self._over_s - self._clock.uptime())  # An abort would cut the pulse.
        # Blank first: a trigger that it remembers, or a loop, outlives an abort.
        commands = [bytes([_PROGRAM_ALL]) + _BLANK, *(bytes([_LOOP, n, 0]) for n in range(1, 5))]
        for command in (*commands, bytes([_ABORT])):
            self._write(b"\xd5" + command)
        for _ in commands:
            self._acknowledged()

    def _steps(self, current_ma: float) -> int:
        return math.ceil((current_ma / self.options.ma_per_volt + 10) / 20 * 65535) - _ZERO_V

    def _train_ticks(self, dose: Dose) -> int:
        return (dose.phase_us + dose.gap_us + dose.return_us) // _TICK_US + _SLACK_TICKS

    def _handshake(self) -> int:
        self._write(bytes([0xD5, _HANDSHAKE]))
        letter, build = struct.unpack("<cI", self._take(5, "the handshake"))
        if letter != b"K" or build > 1000:
            self._fail("gave a wrong reply to the handshake")
        return int(build)

    def _command(self, command: bytes) -> None:
        self._write(b"\xd5" + command)  # Whole, because it takes missing bytes for zeros.
        self._acknowledged()

    def _acknowledged(self) -> None:
        if self._take(1, "a setting") != b"\x01":
            self._fail("gave a wrong reply to a setting")
