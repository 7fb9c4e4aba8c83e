"""A schedule: what stimulus is given and when, and how its responses are cleaned and measured."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from monitor.core.numerics.sampling import Window, union
from monitor.core.settings.analysis import Analysis, Unit
from monitor.core.settings.dose import Dosing
from monitor.core.settings.emg import Emg
from monitor.core.settings.ica import Ica
from monitor.core.settings.loading import Count, Range, Settings, problems, unknown
from monitor.core.settings.phase import Phasing
from monitor.core.settings.timing import Timing


class Stimulus(Settings):
    kind: Literal["electrical", "magnetic", "sensory", "none"]
    site: Annotated[str, Field(min_length=1)] | None = None
    count: Annotated[Count, Field(le=100_000)] = 100
    interval_s: Annotated[float, Field(ge=0.05, strict=True)]
    jitter_s: NonNegativeFloat = 0.0
    rate_hz: Annotated[float, Field(ge=0.5, le=100)] | None = None
    train_s: Annotated[float, Field(gt=0, le=600)] | None = None

    @model_validator(mode="after")
    def _trains_are_whole(self) -> Self:
        if (self.rate_hz is None) != (self.train_s is None):
            raise ValueError("trains need both rate_hz and train_s")
        return self

    @property
    def per_train(self) -> int:
        """Count the stimuli of one train; a single pulse is a train of one."""
        return (
            max(1, int(self.rate_hz * self.train_s + 1e-6)) if self.rate_hz and self.train_s else 1
        )


class Events(Settings):
    labels: tuple[str, ...] = ()
    clockwise: tuple[str, ...] = ()
    anticlockwise: tuple[str, ...] = ()
    sham: tuple[str, ...] = ()
    pool: tuple[Literal["site", "intensity"], ...] = ()

    @property
    def all_labels(self) -> tuple[str, ...]:
        return *self.labels, *self.clockwise, *self.anticlockwise, *self.sham


class Blocks(Settings):
    pause_s: PositiveFloat = 60.0
    longest_s: PositiveFloat = 600.0


class Channels(Settings):
    intracranial: bool = False
    reference: Literal["recorded", "average", "mastoids", "bipolar"] = "recorded"
    positions: str = "standard"
    exclude: tuple[str, ...] = ()
    grid_columns: dict[str, PositiveInt] = Field(default_factory=dict)


class Cleaning(Settings):
    align_s: Annotated[float, Field(gt=0, le=0.2)] | None = None
    bridge_s: Range | None = None
    smooth_s: Annotated[float, Field(gt=0, le=0.05)] | None = None
    mains_hz: tuple[Annotated[float, Field(ge=15)], ...] = (50.0, 60.0)
    lowpass_hz: PositiveFloat = 95.0
    resample_hz: PositiveFloat = 1000.0

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.resample_hz < 5 * self.lowpass_hz:
            raise ValueError(
                f"resample_hz must be at least five times lowpass_hz, or it would alias; got "
                f"{self.resample_hz:g} and {self.lowpass_hz:g}"
            )
        if self.bridge_s and not -0.1 <= self.bridge_s[0] <= 0 < self.bridge_s[1] <= 0.1:
            raise ValueError(
                f"bridge_s must span the pulse and stay within 0.1 s; got {list(self.bridge_s)}"
            )
        return self


class Rejection(Settings):
    channel_z: PositiveFloat | None = None
    channel_ratio: Annotated[float, Field(gt=1)] = 5.0
    trial_uv: PositiveFloat = 250.0
    trial_ratio: Annotated[float, Field(gt=1)] = 4.0
    min_trials: Annotated[int, Field(ge=8)] = 8
    max_lost: Annotated[float, Field(ge=0, lt=1)] = 0.5
    response_window_s: Range = (0.015, 0.315)


class Schedule(Settings):
    name: str
    description: str = ""
    stimulus: Stimulus
    dose: Dosing = Dosing()
    timing: Timing = Timing()
    phase: Phasing | None = None
    events: Events = Events()
    blocks: Blocks = Blocks()
    channels: Channels = Channels()
    cleaning: Cleaning = Cleaning()
    rejection: Rejection = Rejection()
    ica: Ica | None = None
    emg: Emg = Emg()
    features: Annotated[dict[str, SerializeAsAny[Analysis]], Field(min_length=1)]

    @field_validator("features", mode="before")
    @classmethod
    def _build_analyses(cls, tables: Any, info: ValidationInfo) -> Any:
        """Check each table by its own class, from the table of analyses in the context."""
        if not isinstance(tables, dict) or "stimulus" not in info.data:
            return tables if "stimulus" in info.data else {}
        kinds, stimulus, built = info.context or {}, info.data["stimulus"], {}
        for name, table in tables.items():
            if name not in kinds:
                raise ValueError(unknown("table", name, list(kinds)))
            if stimulus.rate_hz and isinstance(table, dict) and table.get("window_s") == "period":
                table = table | {"window_s": (0.0, 1 / stimulus.rate_hz)}
            try:
                built[name] = kinds[name].model_validate(table)
            except ValidationError as error:
                raise ValueError(problems(error, f"features.{name}")) from None
        return built

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        room_s = self.stimulus.interval_s
        for name, analysis in self.features.items():
            if analysis.per == "train" and not self.stimulus.rate_hz:
                raise ValueError(f"features.{name}.per: 'train' needs stimulus.rate_hz")
            if self.cleaning.bridge_s and analysis.window_s[1] > room_s + self.cleaning.bridge_s[0]:
                raise ValueError(
                    f"features.{name}.window_s reaches the next pulse, {room_s:g} s later. "
                    "Shorten it, or correct stimulus.interval_s."
                )
        return self

    @model_validator(mode="after")
    def _cleaning_fits(self) -> Self:
        if self.ica and (self.stimulus.rate_hz or not self.cleaning.bridge_s):
            raise ValueError("ica: it is for single pulses, and needs cleaning.bridge_s")
        if self.ica and self.events.clockwise and self.events.anticlockwise:
            raise ValueError("ica: its rules need an artifact of one polarity; leave one out")
        if self.ica and not (self.ica.band_hz[0] > 0 and self.ica.epoch_s[0] <= -0.1):
            raise ValueError("ica: band_hz must start above 0, and epoch_s by -0.1 s")
        if self.emg.band_hz and not 0 < self.emg.band_hz[0] < 200:
            raise ValueError("emg.band_hz: it must start between 0 and 200 Hz")
        return self

    @property
    def stimulates(self) -> bool:
        return self.stimulus.kind != "none"

    def _of(self, per: Unit | Literal["muscle"]) -> list[Analysis]:
        analyses = self.features.values()
        return [a for a in analyses if ("muscle" if a.source == "muscle" else a.per) == per]

    def window(self, per: Unit | Literal["muscle"]) -> Window | None:
        """Give the span that is measured after each pulse or train; None if nothing is."""
        windows = [each.window_s for each in self._of(per)]
        if per == "pulse" and (self.stimulates or not windows):
            windows.append(self.rejection.response_window_s)
        return union(*windows) if windows else None

    def epoch(self, per: Unit) -> Window | None:
        """Give that span with the data around it that filters and checks need."""
        window = self.window(per)
        epochs = [each.epoch() for each in self._of(per)]
        epochs += [self.ica.epoch_s] if self.ica else []
        return union(window, (-0.25, 0.0), *epochs) if window else None

    @property
    def span(self) -> Window:
        """Give all that must be recorded around a pulse."""
        spans = [self.epoch("pulse"), self.epoch("train")]
        if window := self.window("muscle"):
            spans.append((-self.emg.quiet_s, window[1] + 0.1))
        if self.phase:
            spans.append((-1.0, 1.0))  # For the filter that gives the phase at a blank.
        return union(*filter(None, spans))

    def analysis_settings(self, *, with_defaults: bool) -> dict[str, Any]:
        """Give the settings that can change a value."""
        ignored: Any = {
            "description": True,
            "dose": True,  # A recording states the dose that was really given.
            "timing": True,
            "events": True,
            "stimulus": {"count", "interval_s", "jitter_s"} if self.stimulates else {"count"},
        }
        if not self.window("muscle"):
            ignored["emg"] = True
        ignored["phase"] = {"limit_s"}
        ignored |= {name: True for name in ("ica", "phase") if getattr(self, name) is None}
        return self.model_dump(mode="json", exclude=ignored, exclude_defaults=not with_defaults)
