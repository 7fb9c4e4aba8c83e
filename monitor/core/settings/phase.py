"""The `[phase]` table: at which phase of the brain's own rhythm a schedule's pulses come."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, field_validator

from monitor.core.settings.loading import Positive, Range, Settings

PhaseTarget = Literal["negative_peak", "positive_peak", "random"]
TARGET_DEG: dict[str, float | None] = {"negative_peak": 180.0, "positive_peak": 0.0, "random": None}
# A marker ends in "@" and its target. This one stands for a moment that got no pulse.
BLANK = "blank"


class Phasing(Settings):
    targets: Annotated[tuple[PhaseTarget, ...], Field(min_length=1)]
    blanks: StrictBool = True
    centre: str = "C3"
    around: tuple[str, ...] = ("FC1", "FC5", "CP1", "CP5")
    band_hz: Range = (8.0, 12.0)
    amplitude_ratio: Annotated[float, Field(ge=0, le=5, strict=True)] = 1.0
    artifact_uv: Positive = 40.0
    max_age_s: Annotated[float, Field(ge=0.002, le=0.1, strict=True)] = 0.05
    limit_s: Positive | None = None

    @field_validator("targets")
    @classmethod
    def _differ(cls, targets: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(targets)) < len(targets):
            raise ValueError(f"name each target once; got {list(targets)}")
        return targets
