"""Open Ephys StimJim: an isolated current source that measures what it gives."""

import math
import re
from typing import Literal

from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.port import Line
from monitor.devices.stimulators.stimulator import Options, Stimulator

_EMPTY, _OURS = 0, 1  # Trains. A garbled start command runs train 0.
_CURRENT, _GROUNDED = 1, 3
_MAX_UA = 3330  # It accepts more, and then gives the opposite polarity.
_DURATION_US = 1000  # Shorter than the period, so a train is one pulse.
_STOP = b"T-1\nU-1\nM0,3\nM1,3\n"  # Grounding ends a steady level that was left on it.
_LISTING = re.compile(rb"-{10,}\r\nParameters for PulseTrain\[(\d+)\](.*?)-{10,}\r\n\r\n", re.S)

_Stages = list[tuple[int, int]]  # Each one's µA and µs.


class _Options(Options):
    channel: Literal[0, 1] = 0


def _stages(dose: Dose) -> _Stages:
    gap = [(0, dose.gap_us)] * bool(dose.gap_us)
    first, second = round(1e3 * dose.intensity), round(1e3 * dose.return_ma)
    return [(first, dose.phase_us), *gap, (-second, dose.return_us)]


class StimJim(Stimulator[_Options]):
    settings = _Options
    kinds = ("electrical",)
    caution = "A StimJim is not approved for people: it is for the bench and for animals."

    @property
    def intervals_s(self) -> tuple[float, float]:
        return 0.2, float("inf")

    def fire(self) -> None:
        self._write(b"T%d\n" % _OURS)

    def _line(self) -> Line:
        return Line(115200, dtr=True)

    def _refusal(self, dose: Dose) -> str | None:
        for current_ma in (dose.intensity, dose.return_ma):
            microamps = round(1e3 * current_ma)
            if microamps > _MAX_UA or not math.isclose(microamps, 1e3 * current_ma):
                return f"it gives whole µA up to {_MAX_UA / 1e3:g} mA, not {current_ma:g} mA"
        for _, length_us in _stages(dose):
            if not 20 <= length_us <= 10_000:
                return f"it takes times of 20 to 10000 µs, not {length_us} µs"
        return None

    def _identify(self) -> str:
        # Half a line may be waiting, and "T0" would start a train. The digits make it invalid.
        # Then the trigger inputs are pointed at the empty train, whatever they started before.
        inputs = b"R0,%d\nR1,%d\n" % (_EMPTY, _EMPTY)
        self._write(b"999\n" + _STOP + self._definition(_EMPTY, []) + inputs + _STOP)
        self._check_listing(_EMPTY, [])
        self._match(rb"to IN0.*to IN1.*Set channel 1 to mode 3", "the inputs' setting")
        self._disarm()
        return "StimJim"

    def _prepare(self, dose: Dose) -> None:
        self._expect_silence()
        self._write(self._definition(_OURS, _stages(dose)))
        self._check_listing(_OURS, _stages(dose))

    def _ready(self, dose: Dose) -> bool:
        self._expect_silence()
        self._write(b"S%d\n" % _OURS)
        self._check_listing(_OURS, _stages(dose))
        return True

    def _confirm(self, dose: Dose) -> bool:
        stages = _stages(dose)
        summary = rb"Delivered (\d+) pulses.*?((?:Stage[^\n]*\n){%d})" % len(stages)
        count, table = self._match(summary, "the pulse").groups()
        rows = re.findall(rb"Stage +\d+ +(-?\d+)\w*, +(-?\d+)\w*,", table)
        if int(count) != 1 or len(rows) != len(stages):
            self._fail(f"reports {int(count)} pulses in place of one, or a damaged summary")
        for (wanted_ua, _), row in zip(stages, rows, strict=True):
            given_ua = int(row[self.options.channel])
            if wanted_ua and abs(given_ua - wanted_ua) > 20 + 0.1 * abs(wanted_ua):
                self._fail(
                    f"gave {given_ua} µA in place of {wanted_ua} µA. A lead may be off, or its "
                    "impedance too high"
                )
        return True

    def _disarm(self) -> None:
        self._write(_STOP + self._definition(_OURS, []))
        self._match(rb"Forcing T.*Set channel 0 to mode 3.*Set channel 1 to mode 3", "stopping")
        self._check_listing(_OURS, [])

    def _numbers(self, stages: _Stages) -> tuple[list[int], list[list[int]]]:
        """Give a train's two modes, period and duration; and each stage's two amplitudes and µs."""
        ours = [channel == self.options.channel for channel in (0, 1)]
        modes = [_CURRENT if mine and stages else _GROUNDED for mine in ours]
        period_us = max(2000, sum(us for _, us in stages) + 1000)
        rows = [[*(ua * mine for mine in ours), us] for ua, us in stages or [(0, 100)]]
        return [*modes, period_us, _DURATION_US], rows

    def _definition(self, train: int, stages: _Stages) -> bytes:
        head, rows = self._numbers(stages)
        fields = ";".join(",".join(map(str, row)) for row in ([train, *head], *rows))
        return f"S{fields}\n".encode("ascii")

    def _check_listing(self, train: int, stages: _Stages) -> None:
        number, text = self._match(_LISTING, "the read-back").groups()
        head = re.findall(rb"(?:mode\[ch\d\]|period|duration): +(\d+)", text)
        rows = re.findall(rb"\d+ +(\d+) usec +(-?\d+)\w* +(-?\d+)", text)
        found = list(map(int, head)), [[int(a), int(b), int(us)] for us, a, b in rows]
        if int(number) != train or found != self._numbers(stages):
            self._fail("holds another pulse than was set")

    def _match(self, pattern: bytes | re.Pattern[bytes], what: str) -> re.Match[bytes]:
        """Wait for a text, and drop it with all that came before, such as the boot message."""
        wanted = re.compile(pattern, re.S) if isinstance(pattern, bytes) else pattern
        self._await(lambda: wanted.search(self._received), what)
        found = wanted.search(bytes(self._received)) or self._fail("lost its reply")
        del self._received[: found.end()]
        return found
