"""MagVenture MagPro X100 and R30, for single pulses in either current direction."""

from collections.abc import Callable
from typing import Literal

from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.tms import TmsOptions, TmsUnit

_START, _END = 0xFE, 0xFF
_STATE, _PULSE, _STATUS, _SETUP = 0x01, 0x02, 0x05, 0x09
_LENGTHS = {_STATE: 4, _PULSE: 4, _STATUS: 15, _SETUP: 10}
_ENABLED = 0x10
_PROTOCOL_PAGE = 7  # It scales the amplitude.
# It does not show its charge. These are a Magstim's times, for want of its own.
_SETTLING_S, _SETTLING_S_PER_POINT = 1.0, 0.1
_MODELS = ("R30", "X100", "R30 with MagOption", "X100 with MagOption", "R30 with MagOption, mono")
_WAVEFORMS = ("monophasic", "biphasic", "half_sine")
# Five pulses a burst less three, 10 ms between pairs, ratio 1. Single pulses use none of these.
_UNUSED_SETUP = bytes.fromhex("03 0064 0064")


class _Options(TmsOptions):
    waveform: Literal["monophasic", "biphasic", "half_sine"] = "biphasic"
    clockwise: Literal["normal", "reverse"] | None = None


def _crc(payload: bytes) -> int:
    """CRC-8/MAXIM."""
    crc = 0
    for byte in payload:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x8C * (crc & 1)
    return crc


def _framed(*payload: int) -> bytes:
    return bytes([_START, len(payload), *payload, _crc(bytes(payload)), _END])


class MagVenture(TmsUnit[_Options]):
    settings = _Options
    caution = "It stays enabled if this computer dies, and its coil's button stays live."
    reply_s = 3.0

    _model: int | None = None
    _settled_s = 0.0
    _enabled = _damaged = _fired = False

    @property
    def intervals_s(self) -> tuple[float, float]:
        return 1.0, float("inf")

    def by_hand(self, dose: Dose) -> list[str]:
        return self.options.coil_steps(dose, turned_by_hand=False)

    def keep_alive(self) -> None:
        """It needs none, but it reports what is done at its panel and its coil's button."""
        self._listen()
        dose = self.dose
        if self._find(lambda frame: dose and frame[0] == _STATE and frame[1] != dose.intensity):
            self._fail("had its amplitude changed at its panel")

    def _fire_by_command(self) -> None:
        self._await_trigger()
        self._write(_framed(0x03, 1))

    def _await_trigger(self) -> None:
        self.keep_alive()
        self._fired = True

    def _line(self) -> Line:
        return Line(38400)

    def _refusal(self, dose: Dose) -> str | None:
        if dose.intensity not in range(1, 101):
            return f"it takes whole percents from 1 to 100, not {dose.intensity:g}"
        if dose.polarity and not self.options.clockwise:
            return 'stimulator.clockwise must say which direction that is: "normal" or "reverse"'
        if self._model == 0 and self._setup(dose) != (0, 0, _WAVEFORMS.index("biphasic")):
            return "a plain R30 gives only biphasic pulses in the normal direction"
        return None

    def _identify(self) -> str:
        self._disarm()  # It may be enabled still, after a crash.
        status = self._status()
        self._model = status[1] >> 5
        if self._model >= len(_MODELS):
            self._fail("is a model that this driver does not support")
        serial = int.from_bytes(status[2:5], "big")
        return f"MagPro {_MODELS[self._model]}, serial {serial}, coil at {self.coil_c:g} °C"

    def _prepare(self, dose: Dose) -> None:
        if not self._enabled:  # Noise since the last block is harmless, and a pulse is not.
            self.keep_alive()
            self._discard()
        status = self._status()
        if self._enabled and not status[1] & _ENABLED:
            self._fail("was disabled at its panel, or disabled itself")
        found = self._query_setup()
        if tuple(found[3:6]) != self._setup(dose):
            self._disarm()
            self._write(_framed(_SETUP, 1, found[2], *self._setup(dose), *_UNUSED_SETUP))
            self._expect("the change of direction", lambda frame: frame[0] == _SETUP)
        if not self._enabled:
            # Its coil's button is about to be live, and it may have been left at 100 %.
            self._write(_framed(_STATE, int(dose.intensity)))
            self._status()
            self._enabled, self._damaged = True, False
            self._write(_framed(0x02, 1))
            self._expect("enabling", lambda frame: frame[0] == _STATE and frame[3] & _ENABLED)
        # Again, since it may ignore the amplitude while disabled, or reset it on enabling.
        self._write(_framed(_STATE, int(dose.intensity)))
        self._expect(
            "the amplitude", lambda frame: (frame[0], frame[1]) == (_STATE, dose.intensity)
        )
        lowered = max(0, status[7] - dose.intensity)
        self._settled_s = self._clock.uptime() + _SETTLING_S + _SETTLING_S_PER_POINT * lowered

    def _ready(self, dose: Dose) -> bool:
        setup, status = tuple(self._query_setup()[3:6]), self._status()
        mode, waveform = status[1] & 3, status[1] >> 2 & 3
        if setup != self._setup(dose) or (mode, waveform) != setup[::2]:
            self._fail("has another mode, direction or waveform than was set")
        if status[7] != dose.intensity:
            self._fail(f"is at {status[7]} %, not the {dose.intensity:g} % that was set")
        if not status[1] & _ENABLED:
            self._fail(f"is no longer enabled; its coil is at {self.coil_c:g} °C")
        if status[13] == _PROTOCOL_PAGE or status[14]:
            self._fail("shows its protocol page, or runs a train. Return it to the main page")
        return self._clock.uptime() >= self._settled_s

    def _confirm(self, dose: Dose) -> bool:
        what = "the pulse, perhaps because it had not recharged"
        if self.options.trigger:
            what += ", or its trigger input is off or not connected"
        return self._expect(what, lambda frame: frame[0] == _PULSE)[1] > 0  # Its di/dt.

    def _disarm(self) -> None:
        self._enabled = self._damaged = False
        self._write(_framed(0x02, 0))
        self._expect("disabling", lambda frame: frame[0] == _STATE and not frame[3] & _ENABLED)
        self._fired = False

    def _setup(self, dose: Dose) -> tuple[int, int, int]:
        """Give the mode (standard), direction and waveform."""
        reverse = dose.polarity and (dose.polarity == 1) == (self.options.clockwise == "reverse")
        return 0, int(reverse), _WAVEFORMS.index(self.options.waveform)

    def _query_setup(self) -> bytes:
        self._write(_framed(_SETUP, *bytes(10)))
        return self._expect("the mode query", lambda frame: frame[0] == _SETUP)

    def _status(self) -> bytes:
        self._write(_framed(_STATUS))
        status = self._expect("the status query", lambda frame: frame[0] == _STATUS)
        self.coil_c = status[5]
        return status

    def _expect(self, what: str, wanted: Callable[[bytes], object]) -> bytes:
        found = b""

        def done() -> bytes:
            nonlocal found
            found = self._find(wanted)
            return found

        self._await(done, what)
        return found

    def _find(self, wanted: Callable[[bytes], object]) -> bytes:
        """Pass over frames until the wanted one. The front panel causes frames at any time."""
        while frame := self._next_frame():
            if frame[0] == _PULSE:
                if not self._fired:
                    self._fail("gave a pulse that was not asked for, which the ledger lacks")
                self._fired = False
            if len(frame) >= _LENGTHS.get(frame[0], 256) and wanted(frame):
                break
        if self._damaged and self._enabled:  # The lost frame may have been a pulse's.
            self._fail("sent a frame with a wrong checksum")
        return frame

    def _next_frame(self) -> bytes:
        """Parse by length, since the start and end bytes also occur as data."""
        data = self._received
        while len(data) > 1:
            if data[0] == _START and data[1]:
                if len(data) < (size := data[1] + 4):
                    break
                payload = bytes(data[2 : size - 2])
                if data[:size] == _framed(*payload):
                    del data[:size]
                    return payload
            del data[0]
            self._damaged = True
        return b""
