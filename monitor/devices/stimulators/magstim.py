"""Magstim 200², BiStim² and Rapid², for single pulses."""

import re
from enum import IntFlag
from typing import Annotated, Literal

from pydantic import Field

from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.tms import TmsOptions, TmsUnit

_DISARM, _ARM, _FIRE = b"EA", b"EB", b"EH"
_KEEP_ALIVE_S = 0.35  # With the caller's 0.1 s between calls, within the 0.5 s that is needed.
_LAPSE_S = 2.0  # Remote control may be lost by then, and the next command would hide that.
_ARMING_S = 1.1
_SETTLING_S_PER_POINT = {"up": 0.01, "down": 0.1}
_RAPID_SINGLE_PULSE, _RAPID_COIL_READY = 0x08, 0x20


class _Status(IntFlag):
    ARMED = 0x02
    READY = 0x04  # A charged unit shows this with ARMED clear.
    COIL = 0x08
    REPLACE_COIL = 0x10
    ERROR = 0x60
    REMOTE = 0x80


class _Options(TmsOptions):
    model: Literal["200", "bistim", "rapid"]
    unlock_code: Annotated[str, Field(pattern=r"^[!-~]{4}-[!-~]{8}-[!-~]{2}$")] | None = None


def _framed(body: bytes) -> bytes:
    return body + bytes([~sum(body) & 0xFF])


class Magstim(TmsUnit[_Options]):
    settings = _Options
    caution = (
        "Do not use a QuickFire cable: opening a port can raise RTS, which it turns into a pulse."
    )

    _version = 0  # Of a Rapid's software.
    _armed = False
    _heard_s = _settled_s = 0.0

    @property
    def intervals_s(self) -> tuple[float, float]:
        # After a minute without a pulse, it disarms itself.
        return 4.0 if self.options.model == "bistim" else 1.0, 50.0

    def by_hand(self, dose: Dose) -> list[str]:
        return self.options.coil_steps(dose, turned_by_hand=True)

    def keep_alive(self) -> None:
        if self._armed and self._clock.uptime() - self._heard_s >= _KEEP_ALIVE_S:
            self._ask(*((b"x@", 6) if self._version >= 9 else (b"Q@", 3)), "the keep-alive")
            self.ready()

    def _fire_by_command(self) -> None:
        self._write(_framed(_FIRE))

    def _line(self) -> Line:
        return Line(9600)

    def _refusal(self, dose: Dose) -> str | None:
        whole = dose.intensity in range(1, 101)
        return None if whole else f"it takes whole percents from 1 to 100, not {dose.intensity:g}"

    def _identify(self) -> str:
        self._armed = False
        self._write(_framed(_DISARM))
        self._reply(_DISARM, 3, "disarming")
        self._take_control()
        name = {"200": "Magstim 200²", "bistim": "Magstim BiStim²"}.get(self.options.model)
        if name is None:
            text = self._ask(b"ND", None, "the version query")[:-1].decode("ascii", "replace")
            number = re.search(r"\d+", text) or self._fail(f"gave the version {text!r}")
            self._version, name = int(number[0]), f"Magstim Rapid² {text.strip()}"
        self._check_health(self._parameters()[0])
        self._disarm()
        return f"{name}, coil at {self.coil_c:g} °C"

    def _prepare(self, dose: Dose) -> None:
        if not self._armed:
            self._take_control()
            self._ask(_DISARM, 3, "disarming")  # Somebody may have armed it at its panel.
            if self.options.model == "bistim":
                # One pulse only. With no interval, the two halves would discharge as one.
                for command in (b"A000", b"Z@", b"C010"):
                    self._ask(command, 3, "switching off the second pulse")
            if self.options.model == "rapid" and not self._parameters()[1] & _RAPID_SINGLE_PULSE:
                self._ask(b"[0000" if self._version >= 9 else b"[000", 4, "single-pulse mode")
        status, _, digits = self._parameters()
        self._check_health(status)
        step = int(dose.intensity) - int(digits[:3])
        self._ask(b"@%03d" % dose.intensity, 3, "the power setting")
        wait_s = abs(step) * _SETTLING_S_PER_POINT["up" if step > 0 else "down"]
        if not self._armed:
            self._ask(_ARM, 3, "arming")
            self._armed, wait_s = True, max(wait_s, _ARMING_S)
        self._settled_s = self._clock.uptime() + wait_s

    def _ready(self, dose: Dose) -> bool:
        status, rapid, digits = self._parameters()
        self._check_health(status)
        if not status & _Status.REMOTE:
            self._fail("has left remote control")
        if int(digits[:3]) != dose.intensity:
            self._fail(f"is at {int(digits[:3])} %, not the {dose.intensity:g} % that was set")
        if self.options.model == "rapid":
            single = bool(rapid & _RAPID_SINGLE_PULSE)
        else:
            single = not int(digits[3:6]) and (self.options.model == "bistim") == bool(
                int(digits[6:])
            )
        if not single:
            self._fail("is not set for single pulses. Check stimulator.model")
        if self._clock.uptime() < self._settled_s:
            return False
        if not status & (_Status.ARMED | _Status.READY):
            self._fail(f"is no longer armed; its coil is at {self.coil_c:g} °C")
        if self.options.model == "rapid" and not rapid & _RAPID_COIL_READY:
            return False
        # A BiStim² may never show READY. Its least interval leaves it time to charge.
        return bool(status & _Status.READY) or self.options.model == "bistim"

    def _confirm(self, dose: Dose) -> bool:
        if not self.options.trigger:
            self._reply(_FIRE, 3, "the pulse")
        return False  # Units have answered this command and given no pulse.

    def _disarm(self) -> None:
        self._armed = False
        self._write(_framed(_DISARM))
        self._reply(_DISARM, 3, "disarming")
        self._take_control()  # Giving it up is a conflict if it has lapsed.
        if self._ask(b"R@", 3, "the return to local control")[0] & (_Status.ARMED | _Status.READY):
            self._fail("is still armed")

    def _take_control(self) -> None:
        code = (self.options.unlock_code or "@").encode("ascii")
        if not self._ask(b"Q" + code, 3, "remote control")[0] & _Status.REMOTE:
            self._fail("refused remote control. Check stimulator.unlock_code")

    def _parameters(self) -> tuple[int, int, bytes]:
        """Give the status, a Rapid's own status, and the digits that start with the power."""
        if self.options.model == "rapid":
            length = 24 if self._version >= 9 else 22 if self._version >= 7 else 21
            reply = self._ask(b"\\@", length, "the parameter query")
            return reply[0], reply[1], self._digits(reply[2:])
        reply = self._ask(b"J@", 12, "the parameter query")
        return reply[0], 0, self._digits(reply[1:])

    def _check_health(self, status: int) -> None:
        digits = self._digits(self._ask(b"F@", 9, "the temperature query")[1:])
        self.coil_c = max(int(digits[:3]), int(digits[3:])) / 10
        if status & _Status.ERROR:
            code = self._ask(b"I@", 6, "the error query")[1:] if self._version else b"on its panel"
            self._fail(f"reports an error: {code.decode('ascii', 'replace')}")
        if status & _Status.REPLACE_COIL or not status & _Status.COIL:
            self._fail("has no coil, or asks for a new one")

    def _digits(self, data: bytes) -> bytes:
        return data if data.isdigit() else self._fail(f"sent {data!r} in place of numbers")

    def _ask(self, command: bytes, length: int | None, what: str) -> bytes:
        if self._armed and (gap_s := self._clock.uptime() - self._heard_s) > _LAPSE_S:
            self._fail(f"had no command for {gap_s:.1f} s, so remote control may have lapsed")
        self._expect_silence()
        self._write(_framed(command))
        return self._reply(command, length, what)

    def _reply(self, command: bytes, length: int | None, what: str) -> bytes:
        """Give what lies between echo and checksum. Without a length, a zero byte ends it."""
        data = self._received
        self._await(lambda: data, what)
        if data[0] != command[0]:
            self._fail(f"did not understand {what}. Check stimulator.model and the cable")
        self._await(lambda: len(data) > 1, what)
        if error := {0x3F: "bad data", 0x53: "a conflict with its state"}.get(data[1]):
            self._take(3, what)
            self._fail(f"refused {what}: {error}")
        if length is None:
            self._await(lambda: 0 in data, what)
            length = data.index(0) + 2
        reply = self._take(length, what)
        if reply != _framed(reply[:-1]):
            self._fail(f"answered {what} with a wrong checksum")
        self._heard_s = self._clock.uptime()
        return reply[1:-1]
