"""How strong a stimulus is: as a schedule states it, and as one pulse has it."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from monitor.core.settings.loading import Count, Positive, Settings

POLARITIES = {"clockwise": 1, "anticlockwise": -1}
UNITS = {"electrical": "mA", "magnetic": "%"}
_Whole = Annotated[int, Field(ge=0, strict=True)]


class Dosing(Settings):
    """The `[dose]` table. Only the daemon needs it."""

    current_ma: tuple[Positive, ...] = ()
    phase_us: Count | None = None
    gap_us: _Whole = 0
    return_ratio: Annotated[float, Field(ge=0, strict=True)] = 1.0
    return_us: Count | None = None
    output_percent: tuple[Annotated[Count, Field(le=100)], ...] = ()
    threshold_percent: tuple[Annotated[Positive, Field(le=200)], ...] = ()
    threshold_site: Annotated[str, Field(min_length=1)] | None = None
    threshold_days: Annotated[Positive, Field(le=366)] = 7.0
    polarities: tuple[Literal["clockwise", "anticlockwise"], ...] = ()
    sham_count: Annotated[_Whole, Field(le=100_000)] = 0
    setting: str = ""

    @field_validator("current_ma", "output_percent", "threshold_percent", mode="before")
    @classmethod
    def _one_is_a_ramp_too(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    def outputs(self, threshold: int) -> list[int]:
        """Turn the shares into whole percents of output, as stimulators take. Halves go down."""
        return [
            math.ceil(round(each * threshold / 100, 6) - 0.5) for each in self.threshold_percent
        ]


@dataclass(frozen=True)
class Dose:
    """One stimulus."""

    kind: str  # "electrical", "magnetic" or "sensory".
    intensity: float = 0.0  # In the kind's unit; a lamp's is not known.
    phase_us: int = 0
    gap_us: int = 0
    return_ma: float = 0.0  # The second phase, which flows the other way.
    return_us: int = 0
    polarity: int = 0  # 1 clockwise, -1 anticlockwise, 0 not stated.
    sham: bool = False
    setting: str = ""  # What is set by hand on a lamp.

    @property
    def charges_uc(self) -> tuple[float, float]:
        return self.intensity * self.phase_us / 1e3, self.return_ma * self.return_us / 1e3

    @property
    def direction(self) -> str:
        return next((name for name, sign in POLARITIES.items() if sign == self.polarity), "")

    @property
    def strength(self) -> str:
        """Say what a person would set on the stimulator."""
        if self.kind not in UNITS:
            return self.setting
        text = f"{self.intensity:g} {UNITS[self.kind]}"
        if self.kind == "electrical":
            gap = f"a gap of {self.gap_us} µs and " * bool(self.gap_us)
            text += (
                f" for {self.phase_us} µs, then {gap}-{self.return_ma:g} mA for {self.return_us} µs"
            )
        return text


class Fate(StrEnum):
    """What became of a pulse in the ledger. All but a withheld one count towards the limits."""

    UNCONFIRMED = "unconfirmed"  # It may or may not have been given.
    SENT = "sent"  # The command went out, to a device that cannot vouch for a pulse.
    CONFIRMED = "confirmed"  # The device reported it.
    WITHHELD = "withheld"  # The command never went out.


@dataclass
class Entry:
    """One pulse in the ledger. Its times are on `Clock.uptime`."""

    id: int
    dose: Dose
    due_s: float
    fired_s: float | None = None
    fate: Fate = Fate.WITHHELD
