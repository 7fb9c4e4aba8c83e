"""The `[ica]` table, which asks for TMS-EEG cleaning."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat

from monitor.core.settings.loading import Range, Settings

MIN_CHANNELS = 16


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
