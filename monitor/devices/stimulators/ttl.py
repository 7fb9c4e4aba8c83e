"""A serial trigger box, whose rising edge fires a lamp or a stimulator that is set by hand."""

import struct
from typing import Annotated, Literal

from pydantic import Field

from monitor.core.settings.dose import Dose
from monitor.core.settings.loading import Count
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.stimulator import CoilOptions, OnPort, Stimulator

_HOLD_S = 0.005  # A TriggerBox keeps its lines up until it is told otherwise.
_CPOD_PULSE_MS = 10
_CPOD_BYTE_S = 0.001


class Lines(OnPort):
    """A box, and which of its lines to raise."""

    box: Literal["triggerbox", "triggerbox-plus", "biosemi", "cpod"]
    code: Annotated[Count, Field(le=255)] = 1


class BoxOptions(CoilOptions, Lines):
    pass


class TriggerBox(Stimulator[BoxOptions]):
    settings = BoxOptions
    kinds = ("electrical", "magnetic", "sensory")
    caution = (
        "The dose is set by hand and cannot be read back. The input must fire on a rising edge."
    )

    @property
    def intervals_s(self) -> tuple[float, float]:
        return 0.016, float("inf")

    def by_hand(self, dose: Dose) -> list[str]:
        what = "stimulus" if dose.kind == "sensory" else "stimulator"
        steps = [f"the {what} is set to {dose.strength}, once for each trigger"]
        if dose.kind == "magnetic":
            steps += self.options.coil_steps(dose, turned_by_hand=True)
        return steps

    def fire(self) -> None:
        self._set_lines(self.options.code)

    @property
    def _latches(self) -> bool:
        return self.options.box.startswith("triggerbox")

    def _line(self) -> Line:
        return Line(2_000_000 if self.options.box == "triggerbox-plus" else 115200)

    def _refusal(self, dose: Dose) -> str | None:
        return None

    def _identify(self) -> str:
        if self.options.box != "cpod":
            self._disarm()
            return f"{self.options.box}, which cannot answer: only its port was opened"
        self._ask_cpod()
        self._send_slowly(b"mp" + struct.pack("<I", _CPOD_PULSE_MS))
        self._disarm()
        return "Cedrus c-pod"

    def _prepare(self, dose: Dose) -> None:
        return

    def _ready(self, dose: Dose) -> bool:
        self._discard()  # A box may report its inputs. This also finds a pulled plug.
        if self.options.box == "cpod":
            self._ask_cpod()
        return True

    def _confirm(self, dose: Dose) -> bool:
        if self._latches:
            self._clock.sleep(_HOLD_S)
            self._set_lines(0)
        return False

    def _disarm(self) -> None:
        if self.options.box != "biosemi":  # Its pulse ends by itself.
            self._set_lines(0)

    def _set_lines(self, code: int) -> None:
        if self.options.box == "cpod":
            self._send_slowly(b"mh" + struct.pack("<H", code))
        else:
            self._write(bytes([code]))

    def _ask_cpod(self) -> None:
        self._send_slowly(b"_c1")
        if self._take(5, "the protocol query") != b"_xid0":
            self._fail("does not answer as a c-pod in XID mode")

    def _send_slowly(self, command: bytes) -> None:
        for index, byte in enumerate(command):
            if index:
                self._clock.sleep(_CPOD_BYTE_S)
            self._write(bytes([byte]))
