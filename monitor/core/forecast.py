"""What a model gives: forecasts, risk windows, and notices about the features."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Literal, NamedTuple

from monitor.core.settings.model import Thresholds


class State(StrEnum):
    NO_DATA = "no_data"
    LEARNING = "learning"
    NOT_RAISED = "not_raised"
    RAISED = "raised"


STATE_WORDS = {
    State.NO_DATA: "no data",
    State.LEARNING: "not yet able to forecast",
    State.NOT_RAISED: "not raised",
    State.RAISED: "raised",
}


class Driver(NamedTuple):
    """What moved a forecast. With those too small to list, the ratios multiply to its move."""

    name: str  # In words.
    odds_ratio: float  # Against the usual odds.


class Level(NamedTuple):
    """Where a feature stands, in its own unit, once the daily rhythm is taken out."""

    series: int
    feature: str
    value: float
    sd: float
    trend_per_day: float


@dataclass(frozen=True)
class Forecast:
    """The chance of an onset from `time` to `end`, from what was known before `time`."""

    time: datetime
    end: datetime
    state: State
    probability: float | None = None
    base_rate: float | None = None  # The share of recent horizons with an onset.
    basis: str | None = None  # What was fresh: "diary", "probing" or "diary+probing".
    drivers: tuple[Driver, ...] = ()  # The largest first.
    levels: tuple[Level, ...] = ()  # Of the features that are fresh.

    def is_held_back(self, limits: Thresholds) -> bool:
        """Tell whether only the budget for time in warning keeps this from being raised."""
        if self.state is not State.NOT_RAISED or not (self.probability and self.base_rate):
            return False
        odds, usual = (each / (1 - each) for each in (self.probability, self.base_rate))
        return odds >= limits.open_odds_ratio * usual


class Notice(NamedTuple):
    """News about the features that is not a risk."""

    kind: Literal["baseline.changed", "data.stale"]
    time: datetime  # Of the forecast that it came with.
    end: datetime
    facts: dict[str, str | int]
    still_holds: bool = False  # At the last forecast.


@dataclass(frozen=True)
class RiskWindow:
    """Successive forecasts of raised risk."""

    start: datetime
    end: datetime
    peak: float
