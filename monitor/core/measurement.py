"""What is known about a block once it is measured."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `--help` must not wait for NumPy.
    from monitor.core.detail import Detail

# The core features, with their names for people.
CORE_FEATURES = {
    "rpci": "rPCI",
    "nnei": "NNEI",
    "phase_variance": "Phase variance",
    "alpha_coherence": "Alpha coherence",
}
# The components of a TMS-evoked potential, in the windows of Desideri (2020).
COMPONENTS_S = {
    "p25": (0.018, 0.039),
    "n45": (0.040, 0.053),
    "p70": (0.055, 0.072),
    "n100": (0.089, 0.129),
    "p180": (0.151, 0.241),
    "n280": (0.260, 0.325),
}


class Flag(StrEnum):
    """Something about a block that its reader should know."""

    NO_RESPONSE = "no_response"
    TOO_MANY_TRIALS_LOST = "too_many_trials_lost"
    MAINS_LOCKED = "mains_locked"
    CHANNELS_LOST = "channels_lost"
    ARTIFACT_MISSED = "artifact_missed"
    LONG_ARTIFACT = "long_artifact"
    REFERENCE_MISSING = "reference_missing"
    UNCOMPENSATED = "uncompensated"
    UNCALIBRATED = "uncalibrated"
    AMBIGUOUS_TIME = "ambiguous_time"
    MANY_REPAIRED = "many_repaired"
    OVERRIDE_LOST = "override_lost"
    RHYTHM_KEPT = "rhythm_kept"


FLAG_MEANINGS = {
    Flag.NO_RESPONSE: "nothing is locked to the stimuli; forecasts leave the block out",
    Flag.TOO_MANY_TRIALS_LOST: "too few clean trials remain, so the EEG is not measured",
    Flag.MAINS_LOCKED: "mains hum has the same phase at each pulse, and would pass for a response "
    "but for the notch filter",
    Flag.CHANNELS_LOST: "a quarter or more of the channels are bad",
    Flag.ARTIFACT_MISSED: "the artifacts lie too far from the markers, so nothing is measured; "
    "widen cleaning.align_s",
    Flag.LONG_ARTIFACT: "the pulse's artifact outlasts the bridge; widen cleaning.bridge_s",
    Flag.REFERENCE_MISSING: "the channels do not allow the schedule's reference, so the recorded "
    "one is kept; an average needs 16 channels, and mastoids need both sides",
    Flag.UNCOMPENSATED: "the markers do not give both polarities, so they are not paired",
    Flag.UNCALIBRATED: "the amplitudes are not those of EEG, so only relative limits reject trials",
    Flag.AMBIGUOUS_TIME: "a change of the clocks repeats or skips the file's start time; "
    "settle it with --start",
    Flag.MANY_REPAIRED: "over a tenth of the channels are interpolated, which blurs the maps "
    "and raises coherence",
    Flag.OVERRIDE_LOST: "a component that was judged by hand no longer comes out of the ICA; look "
    "at the components again",
    Flag.RHYTHM_KEPT: "there are too few clean blanks to subtract, so the rhythm that the trigger "
    "locked to the pulses counts as a response",
}


@dataclass(frozen=True)
class Value:
    """One feature of one block: a number, or the reason that there is none."""

    value: float | None
    se: float | None = None
    chance: float | None = None
    n_trials: int | None = None
    method: str | None = None
    reason: str | None = None

    @classmethod
    def of(
        cls, value: float, se: float, chance: float, n_trials: int, method: str | None = None
    ) -> "Value":
        """Take any kind of number. What is not finite becomes missing."""
        if not math.isfinite(value):
            return cls.missing("its formula gives no finite number")
        known = [float(number) if math.isfinite(number) else None for number in (se, chance)]
        return cls(float(value), known[0], known[1], n_trials, method)

    @classmethod
    def missing(cls, reason: str) -> "Value":
        return cls(None, reason=reason)


@dataclass(frozen=True)
class Preview:
    """Enough of a block to draw it. A block of rest has no `response` and no `locked_db`."""

    channels: list[str]  # Those with the largest average, out of `n_channels`.
    n_channels: int
    n_trials: int
    start_s: float
    step_s: float
    unit_uv: float
    response: list[list[int]]  # The average of each channel, in `unit_uv`.
    step_hz: float  # The spectra start one step above zero, and are in dB re 1 µV²/Hz.
    total_db: list[float | None]  # Of single trials.
    locked_db: list[float | None]  # Of their average.


@dataclass(frozen=True)
class Measurement:
    """The stimuli of one block that were given in one condition."""

    start: datetime | None
    duration_s: float
    condition: str  # "active", "sham", "rest", or the phase that was aimed at.
    n_pulses: int
    n_trials: int  # The pulses, or segments of rest, that cleaning kept.
    flags: tuple[Flag, ...]
    features: dict[str, Value]
    setup: dict[str, Any]  # What must be the same, besides the settings, for values to compare.
    quality: dict[str, Any]  # What cleaning found and removed.
    fingerprint: str
    preview: Preview | None = None
    details: dict[str, "Detail"] = field(default_factory=dict)


def phase_words(found: dict[str, Any]) -> str:
    """Put the phase that a block achieved, its `quality["phase"]`, into words."""
    if "reason" in found:
        return f"unknown, since {found['reason']}".rstrip(".")
    bias = "" if found["bias_deg"] is None else f"bias {found['bias_deg']:+.0f}°, "
    return f"{bias}SD {found['sd_deg']:.0f}°, at {len(found['phases_deg'])} blanks"
