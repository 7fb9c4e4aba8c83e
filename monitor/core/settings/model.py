"""A model: what to forecast, from what, and when to warn."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from monitor.core.settings.loading import Settings

METHOD = 1  # Counts up when stored fits can no longer be continued. That starts new tracks.
Days = Annotated[float, Field(gt=0, le=3650)]
Hours = Annotated[float, Field(ge=1, le=8760)]


class Tracking(Settings):
    features: tuple[str, ...] | None = None  # All that the patient has.
    warm_up_days: Days = 2.0
    stale_hours: Hours = 12.0
    outage_days: Annotated[float, Field(ge=0, le=3650)] = 7.0


class Learning(Settings):
    min_attacks: PositiveInt = 5
    min_days: Days = 7.0
    refit_days: Annotated[int, Field(ge=1, le=365)] = 7
    memory_days: Days = 730.0
    base_rate_days: Annotated[int, Field(ge=7, le=3650)] = 90
    diary_lapse_days: Days = 60.0
    successive_days_are_one: bool = False

    @model_validator(mode="after")
    def _remembers_enough(self) -> Self:
        if self.memory_days < self.min_days:
            raise ValueError("memory_days must not be below min_days")
        return self


class Thresholds(Settings):
    open_odds_ratio: Annotated[float, Field(gt=1)] = 2.0
    close_odds_ratio: PositiveFloat = 1.2
    max_time_share: Annotated[float, Field(gt=0, le=1)] = 0.2

    @model_validator(mode="after")
    def _closes_below_opening(self) -> Self:
        if self.close_odds_ratio > self.open_odds_ratio:
            raise ValueError("close_odds_ratio must not be above open_odds_ratio")
        return self


class Notices(Settings):
    false_per_month: Annotated[float, Field(ge=0, le=10)] = 0.5
    lasting_hours: Literal[4, 6, 8, 12, 24] = 12


class Model(Settings):
    name: str
    description: str = ""
    horizon: Literal["hour", "day"]
    tracking: Tracking = Tracking()
    learning: Learning = Learning()
    warning: Thresholds = Thresholds()
    change: Notices = Notices()
