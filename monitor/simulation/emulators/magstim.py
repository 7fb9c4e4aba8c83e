"""Magstim 200², BiStim² and Rapid²: one command, one reply, and control that lapses."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import ClassVar, Literal, get_args

from monitor.core.errors import InputError
from monitor.simulation.emulators.base import (
    TMS_FAULTS,
    Emulator,
    Output,
    Timer,
    check_amounts,
    check_choice,
)

Model = Literal["200", "bistim", "rapid"]
Refusal = Literal["bad-data", "conflict", "unknown", "silence"]
EarlyFire = Literal["acknowledge", "conflict"]

# Commands go by their byte as a character.
_COMMANDS = {"200": "QR@EJF", "bistim": "QR@EJFACYZ", "rapid": "QR@EFN\\xI^_BD[b"}
_QUERIES = "JFN\\xI"
_WITH_RAPID_STATUS = "\\x^_BD["
# Digits of frequency, pulses, duration and wait, by software version.
_TRAIN_DIGITS = {6: (4, 4, 3, 3), 7: (4, 4, 3, 4), 8: (4, 4, 3, 4), 9: (4, 5, 4, 4)}
_DISARM, _ARM, _FIRE = b"A", b"B", b"H"
_CODE_LENGTH = 16
_IDLE_DISARM_S = 60.0
_TRAIN_WAIT_S = 0.5
_MOST_TRAIN_PULSES = 6000
_STALL_S = 0.25  # A guess: without it, one lost byte would shift every later command.


class _RefusedError(Exception):
    def __init__(self, how: Refusal) -> None:
        self.how = how


def _sealed(body: bytes) -> bytes:
    return body + bytes([~sum(body) & 0xFF])


def _bits(*flags: object) -> int:
    return sum(bool(flag) << bit for bit, flag in enumerate(flags))


class Magstim(Emulator):
    """A Magstim unit. The options are explained in docs/emulators.md."""

    faults: ClassVar[dict[str, str]] = TMS_FAULTS | {
        "error": "The unit reports an error, disarms and will not arm."
    }

    def __init__(
        self,
        on_pulse: Callable[[Output], None],
        *,
        model: Model = "200",
        version: int = 9,
        unlock_code: str | None = None,
        train_mode: bool = False,
        arming_s: float = 0.5,
        recharge_s: float = 0.5,
        lapse_armed_s: float = 1.0,
        lapse_standby_s: float = 10.0,
        lapse_disarms: bool = True,
        reports_ready: bool = True,
        shows_settling: bool = True,
        queries_need_control: bool = False,
        early_fire: EarlyFire = "acknowledge",
        bad_checksum: Refusal = "bad-data",
        without_control: Refusal = "conflict",
        wrong_code: Refusal = "silence",
    ) -> None:
        super().__init__(on_pulse)
        check_choice("model", model, get_args(Model))
        check_choice("version", version, _TRAIN_DIGITS)
        check_choice("early_fire", early_fire, get_args(EarlyFire))
        check_choice("bad_checksum", bad_checksum, get_args(Refusal))
        check_choice("without_control", without_control, get_args(Refusal))
        check_choice("wrong_code", wrong_code, get_args(Refusal))
        check_amounts(arming_s=arming_s, recharge_s=recharge_s)
        check_amounts(lapse_armed_s=lapse_armed_s, lapse_standby_s=lapse_standby_s)
        if unlock_code is not None and len(unlock_code.encode()) != _CODE_LENGTH:
            raise InputError(f"unlock_code must look like 1234-12345678-00, not {unlock_code!r}.")
        self._model, self._version, self._unlock_code = model, version, unlock_code
        self._arming_s, self._recharge_s = arming_s, recharge_s
        self._lapse_armed_s, self._lapse_standby_s = lapse_armed_s, lapse_standby_s
        self._lapse_disarms, self._reports_ready = lapse_disarms, reports_ready
        self._shows_settling, self._queries_need_control = shows_settling, queries_need_control
        self._early_fire, self._bad_checksum = early_fire, bad_checksum
        self._without_control, self._wrong_code = without_control, wrong_code
        self._takes_code = model == "rapid" and version >= 9

        self._remote = self._armed = self._enhanced = False
        self._heard_s = self._used_s = self._ready_s = self._settled_s = 0.0
        self._power = self._former_power = 30
        self._power_b, self._interval = (30, 10) if model == "bistim" else (0, 0)
        self._interval_unit_s = 1e-3
        # Frequency in 0.1 Hz, pulses, and duration in 0.1 s, by the command that sets each.
        self._train = {"B": 100, "D": 10, "[": 10} if train_mode else dict.fromkeys("BD[", 0)
        self._train_pulses_s: deque[float] = deque()

    @property
    def live(self) -> bool:
        return self._armed

    def inject(self, fault: str) -> None:
        super().inject(fault)
        if fault in ("hot_coil", "error"):
            self._disarm()
        elif fault == "panel":
            self._power = self._former_power = min(self._power + 20, self._most_power)

    def edge(self, trigger_input: int, now_s: float) -> bytes:
        """Raise the trigger input. It fires a charged unit, under remote control or not."""
        sent = self.tick(now_s)
        if self._armed and now_s >= self._ready_s:
            with suppress(_RefusedError):
                self._fire()
        return sent

    @property
    def _most_power(self) -> int:
        return 110 if self._enhanced else 100

    def _timers(self) -> Iterator[Timer]:
        if self._train_pulses_s:
            yield self._train_pulses_s[0], self._continue_train
        if self._remote:
            patience_s = self._lapse_armed_s if self._armed else self._lapse_standby_s
            yield self._heard_s + patience_s, self._lapse
        if self._armed:
            yield self._used_s + _IDLE_DISARM_S, self._disarm
        if self._command:
            yield self._last_byte_s + _STALL_S, self._command.clear

    def _lapse(self) -> None:
        self._remote = False
        if self._lapse_disarms:
            self._disarm()

    def _disarm(self) -> None:
        self._armed = False
        self._train_pulses_s.clear()

    def _corrupt(self, reply: bytes) -> bytes:
        return reply[:-1] + bytes([reply[-1] ^ 0x01])

    def _data_length(self) -> int:
        name = chr(self._command[0])
        if name == "Q" and self._takes_code and self._command[1:2] != b"@":
            return _CODE_LENGTH
        if name in self._train:
            return _TRAIN_DIGITS[self._version]["BD[".index(name)]
        return 3 if name in "@AC" else 1

    def _parse(self) -> None:
        if len(self._command) < self._data_length() + 2:
            return
        command = bytes(self._command)
        self._command.clear()
        try:
            self._send(_sealed(command[:1] + self._answer(command)))
        except _RefusedError as refusal:
            if refusal.how == "unknown":
                self._send(b"?")
            elif refusal.how != "silence":
                self._send(_sealed(command[:1] + (b"S" if refusal.how == "conflict" else b"?")))

    def _answer(self, command: bytes) -> bytes:
        """Obey a command, and give its reply without the first byte and the checksum."""
        name, data = chr(command[0]), command[1:-1]
        if name not in _COMMANDS[self._model] or (name == "x" and not self._takes_code):
            raise _RefusedError("unknown")
        if command != _sealed(command[:-1]):
            raise _RefusedError(self._bad_checksum)
        free = name in "QR" or (name, data) == ("E", _DISARM)
        if not (self._remote or free or (name in _QUERIES and not self._queries_need_control)):
            raise _RefusedError(self._without_control)
        if name == "N":  # No status in the reply, so it does not keep control alive.
            return b"V%d.0\0" % self._version
        before = self._status()
        self._obey(name, data)
        self._heard_s = self._now_s
        # The charge has not begun to follow a new power when the reply leaves.
        reply = bytes([before if name == "@" else self._status()])
        if name in _WITH_RAPID_STATUS:
            single = not self._train["["]
            reply += bytes([_bits(self._enhanced, self._train_pulses_s, False, single, True, True)])
        return reply + self._report(name)

    def _status(self) -> int:
        ready = self._armed and self._reports_ready and self._now_s >= self._ready_s
        error = "error" in self._injected
        charging = self._armed and not ready  # A real unit clears "armed" once it is ready.
        return _bits(not self._armed, charging, ready, True, False, error, False, self._remote)

    def _report(self, name: str) -> bytes:
        match name:
            case "J":
                return b"%03d%03d%03d" % (self._power, self._power_b, self._interval)
            case "F":
                return b"420420" if "hot_coil" in self._injected else b"215223"
            case "\\":
                values = *self._train.values(), round(10 * _TRAIN_WAIT_S)
                fields = zip(_TRAIN_DIGITS[self._version], values, strict=True)
                return b"%03d" % self._power + b"".join(b"%0*d" % field for field in fields)
            case "x":
                return b"\x00\x01"  # A Plus1 module is present.
            case "I":
                return b"E12"  # The latest error. Only the status says whether it still holds.
        return b""

    def _obey(self, name: str, data: bytes) -> None:
        match name:
            case "Q":
                code = self._unlock_code
                if self._takes_code and code is not None and data != code.encode():
                    raise _RefusedError(self._wrong_code)
                self._remote = True
            case "R":
                self._disarm()
                self._remote = False
            case "E":
                self._set_mode(data)
            case "@":
                self._set_power(_number(data, self._most_power))
            case "A":
                self._power_b = _number(data, 100)
            case "C":
                self._interval = _number(data, 999)
            case "Y" | "Z":
                self._interval_unit_s = 1e-4 if name == "Y" else 1e-3
            case "^" | "_":
                self._enhanced = name == "^"
                self._power = min(self._power, self._most_power)
            case "B" | "D" | "[":
                self._train[name] = _number(data, _MOST_TRAIN_PULSES if name == "D" else 9999)

    def _set_power(self, power: int) -> None:
        if self._armed and power != self._power:
            rise = power - self._power
            self._former_power = self._charge()
            self._settled_s = self._now_s + (0.01 * rise if rise > 0 else -0.1 * rise)
            if self._shows_settling:
                self._ready_s = max(self._ready_s, self._settled_s)
        self._power = power

    def _charge(self) -> int:
        """Give the power of a pulse now. The worst case: the old one, until it has settled."""
        return self._power if self._now_s >= self._settled_s else self._former_power

    def _set_mode(self, mode: bytes) -> None:
        if mode == _DISARM:
            self._disarm()
        elif mode == _ARM:
            if self._armed or self._injected & {"hot_coil", "error"}:
                raise _RefusedError("conflict")
            self._armed = True
            self._used_s = self._settled_s = self._now_s
            self._ready_s = self._now_s + self._arming_s
        elif mode != _FIRE:
            raise _RefusedError("bad-data")
        elif self._armed and self._now_s >= self._ready_s:
            self._fire()
        elif not self._armed or self._early_fire == "conflict":
            raise _RefusedError("conflict")

    def _fire(self) -> None:
        if self._model == "rapid" and self._train["["]:
            self._start_train()
            return
        self._used_s, self._ready_s = self._now_s, self._now_s + self._recharge_s
        self._deliver(Output(self._now_s, self._charge()))
        # Reported ahead of its time, as no command is taken to stop the second of a pair.
        self._deliver(Output(self._now_s + self._interval * self._interval_unit_s, self._power_b))

    def _start_train(self) -> None:
        rate_hz, duration_s = self._train["B"] / 10, self._train["["] / 10
        count = self._train["D"] or min(round(rate_hz * duration_s), _MOST_TRAIN_PULSES)
        if not rate_hz or not count:
            raise _RefusedError("conflict")
        self._train_pulses_s.extend(self._now_s + index / rate_hz for index in range(count))
        self._ready_s = self._train_pulses_s[-1] + max(self._recharge_s, _TRAIN_WAIT_S)
        self._continue_train()

    def _continue_train(self) -> None:
        self._used_s = self._train_pulses_s.popleft()
        self._deliver(Output(self._used_s, self._charge()))


def _number(digits: bytes, most: int) -> int:
    if not digits.isdigit() or int(digits) > most:
        raise _RefusedError("bad-data")
    return int(digits)
