"""A table under `[features]`: its settings, and the measure that it stands for."""

from abc import abstractmethod
from typing import ClassVar, Literal

from pydantic import field_validator

from monitor.core.block import Trials
from monitor.core.detail import Detail
from monitor.core.measurement import Value
from monitor.core.numerics.sampling import Window
from monitor.core.settings.loading import Range, Settings, unknown

Unit = Literal["pulse", "train"]
# What an analysis measures. "unsubtracted" pulses still hold the rhythm that a trigger locked.
Source = Unit | Literal["unsubtracted", "muscle"]
Results = dict[str, Value | Detail]


class Analysis(Settings):
    """Each kind is a subclass in `monitor.features.analyses`. Its fields are the table's keys."""

    outputs: ClassVar[tuple[str, ...]]  # The features that it gives, unless `keep` names others.
    window_s: Range
    per: Unit = "pulse"
    keep: tuple[str, ...] = ()

    @field_validator("keep")
    @classmethod
    def _are_its_own(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in (name for name in names if not cls.can_give(name)):
            raise ValueError(unknown("feature", name, list(cls.outputs)))
        return tuple(dict.fromkeys(names))

    @field_validator("window_s")
    @classmethod
    def _is_in_seconds(cls, window: Window) -> Window:
        if not -30 <= window[0] < window[1] <= 30:
            raise ValueError(f"must be in seconds, within 30 of the stimulus; got {list(window)}")
        return window

    @classmethod
    def can_give(cls, name: str) -> bool:
        return name in cls.outputs

    @property
    def names(self) -> tuple[str, ...]:
        """Give the features that it is asked for."""
        return self.keep or self.outputs

    @property
    def source(self) -> Source:
        return self.per

    def epoch(self) -> Window:
        """Give the span of data that it wants. A filter or baseline needs more than the window."""
        return self.window_s

    @abstractmethod
    def measure(self, trials: Trials) -> Results:
        """Give a value for each of `names`, and any details; or raise `NotMeasurableError`."""
