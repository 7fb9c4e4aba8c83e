"""A whole stimulator driver, for an invented current source. Copy it to start your own.

docs/contributing.md says where the copy goes. A bed can then have
`stimulator = { driver = "toy", port = "COM3" }`.

The toy reads lines of text, and answers each with one line:

    ID?            TOY
    SET 2000 100   OK          Arm, for two opposite phases of 2000 µA and 100 µs.
    GET?           2000 100    Or `0 0` while it is disarmed.
    FIRE           DONE
    OFF            OK          Disarm.

A driver holds no limits and tries nothing twice. The safety gate decides whether `fire` is called,
and any failure stops the bed.
"""

import math
from typing import Literal

from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.stimulator import Options, Stimulator

_MOST_MA = 5


class ToyOptions(Options):
    """The keys that the bed's `stimulator` table takes, besides `driver` and `port`."""

    baud: Literal[9600, 115200] = 9600


class Toy(Stimulator[ToyOptions]):
    settings = ToyOptions
    kinds = ("electrical",)
    caution = "The toy is an example, and no device."

    @property
    def intervals_s(self) -> tuple[float, float]:
        return 0.5, math.inf

    def fire(self) -> None:
        self._write(b"FIRE\n")

    def _line(self) -> Line:
        return Line(self.options.baud)

    def _refusal(self, dose: Dose) -> str | None:
        # A dose that it could only come close to is refused, never rounded.
        if dose.gap_us or (dose.return_ma, dose.return_us) != (dose.intensity, dose.phase_us):
            return "it gives two equal phases with no gap"
        if dose.intensity > _MOST_MA or round(dose.intensity, 3) != dose.intensity:
            return f"it gives whole µA up to {_MOST_MA} mA, not {dose.intensity:g} mA"
        return None

    def _identify(self) -> str:
        self._ask("ID?", "TOY")
        self._disarm()
        return "Toy"

    def _prepare(self, dose: Dose) -> None:
        self._ask(f"SET {_setting(dose)}", "OK")

    def _ready(self, dose: Dose) -> bool:
        self._expect_silence()
        self._ask("GET?", _setting(dose))
        return True

    def _confirm(self, dose: Dose) -> bool:
        self._expect("FIRE", "DONE")
        return True

    def _disarm(self) -> None:
        self._ask("OFF", "OK")

    def _ask(self, command: str, wanted: str) -> None:
        self._write(f"{command}\n".encode())
        self._expect(command, wanted)

    def _expect(self, command: str, wanted: str) -> None:
        self._await(lambda: b"\n" in self._received, command)
        reply = self._take(self._received.index(b"\n") + 1, command).strip()
        if reply != wanted.encode():
            self._fail(f"answered {command} with {reply!r}, not {wanted!r}")


def _setting(dose: Dose) -> str:
    return f"{round(1e3 * dose.intensity)} {dose.phase_us}"
