"""The `[ica]` table, which asks for TMS-EEG cleaning, and a person's word against its rules."""

import json
from dataclasses import asdict, dataclass, field
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat

from monitor.core.settings.loading import Range, Settings

MIN_CHANNELS = 16
BY_HAND = "by hand"


class Ica(Settings):
    epoch_s: Range = (-1.0, 2.0)
    band_hz: Range = (1.0, 80.0)
    seed: Annotated[NonNegativeInt, Field(lt=2**32)] = 0
    max_components: Annotated[int, Field(ge=8, le=128)] = 40
    decay_uv: PositiveFloat = 5.0
    # Trials:
    limit_uv: PositiveFloat = 100.0
    improbable_sd: tuple[PositiveFloat, PositiveFloat] = (3.5, 3.0)
    kurtosis_sd: tuple[PositiveFloat, PositiveFloat] = (5.0, 3.0)
    # Components:
    pulse_uv: PositiveFloat = 30.0
    eye_ratio: PositiveFloat = 2.5
    muscle_slope: float = -0.3
    electrode_ratio: Annotated[float, Field(gt=1)] = 4.0


@dataclass(frozen=True)
class Verdict:
    """On one component. It is known by its map, since its number changes with all before it."""

    round: int
    weights: dict[str, float]  # By channel.
    remove: bool


@dataclass(frozen=True)
class Override:
    """What to remove from one block, or to keep, whatever the rules say. True means remove."""

    channels: dict[str, bool] = field(default_factory=dict)
    trials: dict[str, bool] = field(default_factory=dict)  # By the pulse's number, from "1".
    components: tuple[Verdict, ...] = ()


def read_overrides(text: str) -> dict[str, Override]:
    """Give a recording's overrides, by the fingerprints of their blocks."""
    return {
        key: Override(
            own["channels"], own["trials"], tuple(Verdict(**v) for v in own["components"])
        )
        for key, own in json.loads(text or "{}").items()
    }


def write_overrides(overrides: dict[str, Override]) -> str:
    return json.dumps({key: asdict(own) for key, own in overrides.items()}, sort_keys=True)
