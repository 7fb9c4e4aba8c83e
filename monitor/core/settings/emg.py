"""The `[emg]` table: which muscle a schedule listens to, and how its signal is cleaned."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from monitor.core.settings.loading import Range, Settings

LOWEST_RATE_HZ = 1000.0  # Slower sampling cuts an MEP's peaks off.


class Emg(Settings):
    channel: str | None = None
    band_hz: Range | tuple[()] = (20.0, 500.0)
    mains_hz: tuple[Annotated[float, Field(ge=15)], ...] = (50.0, 60.0)
    quiet_s: Annotated[float, Field(ge=0.05, le=2)] = 0.5
    tense_uv: PositiveFloat = 50.0
    response_uv: PositiveFloat = 50.0
