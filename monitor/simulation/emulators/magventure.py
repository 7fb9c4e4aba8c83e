"""MagVenture MagPro X100 and R30: framed messages, a live front panel, and no watchdog."""

from collections import deque
from collections.abc import Callable, Iterator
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

# The order of each is that of its numbers on the wire.
Model = Literal["r30", "x100"]
Mode = Literal["standard", "power", "twin", "dual"]
Waveform = Literal["monophasic", "biphasic", "half-sine", "burst"]
WhileDisabled = Literal["ignore", "report", "fire"]

_START, _END = 0xFE, 0xFF
_TWIN, _DUAL = 2, 3
_BURST = 3
_SERIAL, _COIL = 123456, 60
_DIDT_PER_PERCENT = 1.5
# Guesses: how long a frame may pause, and the train that the unit has stored.
_STALL_S = 0.25
_TRAIN_PULSES, _TRAIN_INTERVAL_S = 10, 0.1


def _frame(*payload: int) -> bytes:
    crc = 0  # CRC-8/MAXIM.
    for byte in payload:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
    return bytes([_START, len(payload), *payload, crc, _END])


class MagVenture(Emulator):
    """A MagPro unit. The options are explained in docs/emulators.md."""

    faults: ClassVar[dict[str, str]] = TMS_FAULTS | {
        "button": "Somebody presses the coil's button once, which fires an enabled unit."
    }

    def __init__(
        self,
        on_pulse: Callable[[Output], None],
        *,
        model: Model = "x100",
        mode: Mode = "standard",
        waveform: Waveform = "biphasic",
        reverse: bool = False,
        latency_s: float = 0.0,
        recharge_s: float = 0.1,
        coil_report_s: float = 0.0,
        cutoff_c: float | None = None,
        amplitude_while_disabled: bool = True,
        amplitude_survives_enabling: bool = True,
        pulse_while_disabled: WhileDisabled = "ignore",
        malformed_locks: bool = False,
    ) -> None:
        super().__init__(on_pulse)
        check_choice("model", model, get_args(Model))
        check_choice("mode", mode, get_args(Mode))
        check_choice("waveform", waveform, get_args(Waveform))
        check_choice("pulse_while_disabled", pulse_while_disabled, get_args(WhileDisabled))
        check_amounts(latency_s=latency_s, recharge_s=recharge_s)
        check_amounts(coil_report_s=coil_report_s, cutoff_c=cutoff_c)
        if model == "r30" and (mode, waveform, reverse) != ("standard", "biphasic", False):
            raise InputError("An R30 has no mode, waveform or reverse to set. Use model x100.")
        self._model = get_args(Model).index(model)
        self._mode, self._waveform = get_args(Mode).index(mode), get_args(Waveform).index(waveform)
        self._reverse, self._is_r30 = reverse, model == "r30"
        self._latency_s, self._recharge_s = latency_s, recharge_s
        self._coil_report_s, self._cutoff_c = coil_report_s, cutoff_c
        self._amplitude_while_disabled = amplitude_while_disabled
        self._amplitude_survives_enabling = amplitude_survives_enabling
        self._pulse_while_disabled, self._malformed_locks = pulse_while_disabled, malformed_locks

        self._enabled = False
        self._amplitude = self._amplitude_b = 0
        self._page, self._burst_pulses, self._interval_s, self._ratio_percent = 1, 2, 0.01, 100
        self._ready_s = self._coil_reported_s = 0.0
        self._train_pulses_s: deque[float] = deque()
        self._replies: deque[tuple[float, bytes]] = deque()

    @property
    def live(self) -> bool:
        return self._enabled

    def inject(self, fault: str) -> None:
        super().inject(fault)
        if fault == "panel":
            self._amplitude = min(self._amplitude + 20, 100)
            self._report_state()
        elif fault == "hot_coil":
            self._report_coil()
            if self._too_hot and self._enabled:
                self._disable()

    def edge(self, trigger_input: int, now_s: float) -> bytes:
        """Raise the trigger input. It fires an enabled unit, which reports the pulse."""
        sent = self.tick(now_s)
        if self._enabled and now_s >= self._ready_s:
            self._fire()
        return sent + self.tick(now_s)

    @property
    def _coil_c(self) -> int:
        return 42 if "hot_coil" in self._injected else 23

    @property
    def _too_hot(self) -> bool:
        return self._cutoff_c is not None and self._coil_c > self._cutoff_c

    @property
    def _flags(self) -> int:
        return self._mode | self._waveform << 2 | self._enabled << 4 | self._model << 5

    def _timers(self) -> Iterator[Timer]:
        if self._replies:
            yield self._replies[0][0], lambda: self._send(self._replies.popleft()[1])
        if self._train_pulses_s:
            yield self._train_pulses_s[0], self._continue_train
        if "button" in self._injected:
            yield self._until_s, self._press_button  # Only a tick can say what time it is.
        if self._coil_report_s:
            yield self._coil_reported_s + self._coil_report_s, self._report_coil_unasked
        if self._command:
            yield self._last_byte_s + _STALL_S, self._resynchronise

    def _corrupt(self, reply: bytes) -> bytes:
        return reply[:-2] + bytes([reply[-2] ^ 0x01, _END])

    def _report(self, *payload: int) -> None:
        self._replies.append((self._now_s + self._latency_s, _frame(*payload)))

    def _report_state(self) -> None:
        self._report(0x01, self._amplitude, self._amplitude_b, self._flags)

    def _report_coil(self) -> None:
        self._report(0x03, self._coil_c, _COIL, self._flags)

    def _report_coil_unasked(self) -> None:
        self._coil_reported_s = self._until_s  # One report stands for all that a jump passed.
        self._report_coil()

    def _report_page(self) -> None:
        self._report(0x08, self._page, bool(self._train_pulses_s), self._flags)

    def _report_status(self, kind: int) -> None:
        amplitudes = self._amplitude, self._amplitude_b
        fields = [self._flags, *_SERIAL.to_bytes(3, "big"), self._coil_c, _COIL, *amplitudes]
        if kind == 0x05:
            fields += [*amplitudes, 100, 100, self._page, bool(self._train_pulses_s)]
        self._report(kind, *fields)

    def _report_waveform(self) -> None:
        shape = self._model, self._mode, self._reverse, self._waveform, 5 - self._burst_pulses
        # The table behind the interval's index is not known, so that index stays 0.
        self._report(0x09, 0, *shape, 0, 0, (500 - self._ratio_percent) // 5)

    def _parse(self) -> None:
        # Start and end bytes also occur as data, so only the length can delimit a frame.
        pending = self._command
        while pending:
            if pending[0] != _START:
                del pending[0]
            elif len(pending) < 2 or len(pending) < pending[1] + 4:
                return
            elif (frame := pending[: pending[1] + 4]) == _frame(*frame[2:-2]):
                del pending[: len(frame)]
                self._obey(list(frame[2:-2]))
            else:
                del pending[0]
                self._reject()

    def _resynchronise(self) -> None:
        del self._command[0]
        self._reject()
        self._parse()

    def _reject(self) -> None:
        """There is no error reply. A unit may stop listening until it is restarted."""
        if self._malformed_locks:
            self._injected.add("deaf")
            self._command.clear()

    def _obey(self, payload: list[int]) -> None:
        match payload:
            case [0x00 | 0x05 as kind]:
                self._report_status(kind)
            case [0x01, first, *second] if len(second) <= 1 and max(payload[1:]) <= 100:
                if self._enabled or self._amplitude_while_disabled:
                    self._amplitude = first
                    self._amplitude_b = second[0] if second else self._amplitude_b
                self._report_state()
            case [0x02, 0]:
                self._disable()
            case [0x02, 1]:
                self._enable()
            case [0x03] | [0x03, 1]:
                self._trigger()
            case [0x04]:
                if self._enabled and not self._train_pulses_s:
                    offsets_s = (index * _TRAIN_INTERVAL_S for index in range(_TRAIN_PULSES))
                    self._train_pulses_s.extend(self._now_s + offset for offset in offsets_s)
                self._report_page()
            case [0x07, page] | [0x07, page, 0]:
                self._page = page
                self._report_page()
            case [0x09, 0, *_]:
                self._report_waveform()
            case [0x09, 1, *_] if len(payload) == 11:
                self._set_waveform(payload[3:])
            case _:
                self._reject()

    def _set_waveform(self, fields: list[int]) -> None:
        mode, direction, waveform, burst = fields[:4]
        interval, ratio = int.from_bytes(fields[4:6], "big"), int.from_bytes(fields[6:], "big")
        if max(mode, waveform, burst) > 3 or direction > 1 or ratio > 500:
            self._reject()
            return
        if not self._is_r30:
            self._mode, self._reverse, self._waveform = mode, bool(direction), waveform
            self._burst_pulses, self._interval_s = 5 - burst, interval / 1e4
            self._ratio_percent = ratio
        self._report_waveform()

    def _enable(self) -> None:
        if not self._enabled and not self._amplitude_survives_enabling:
            self._amplitude = self._amplitude_b = 0
        self._enabled = not self._too_hot
        self._report_state()
        self._report_coil()
        if not self._is_r30:
            self._report_state()

    def _disable(self) -> None:
        self._enabled = False
        self._train_pulses_s.clear()
        self._report_state()

    def _trigger(self) -> None:
        if self._enabled or self._pulse_while_disabled == "fire":
            if self._now_s >= self._ready_s:
                self._fire()
        elif self._pulse_while_disabled == "report":
            self._report(0x02, 0, 0, self._flags)

    def _press_button(self) -> None:
        self._injected.remove("button")
        if self._enabled:
            self._fire()

    def _continue_train(self) -> None:
        self._train_pulses_s.popleft()
        self._fire()
        if not self._train_pulses_s:
            self._report_page()

    def _fire(self) -> None:
        if "dud" in self._injected:
            return
        self._ready_s = self._now_s + self._recharge_s
        first = self._amplitude
        twin = min(first * self._ratio_percent / 100, 100)
        second = {_TWIN: twin, _DUAL: self._amplitude_b}.get(self._mode, 0)
        pulses = [first] * self._burst_pulses if self._waveform == _BURST else [first, second]
        self._report(0x02, *(round(_DIDT_PER_PERCENT * a) for a in (first, second)), self._flags)
        for index, amplitude in enumerate(pulses):
            at_s = self._now_s + index * self._interval_s
            self._deliver(Output(at_s, amplitude, reverse=self._reverse))
