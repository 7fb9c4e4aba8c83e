"""Measures of the average response to TMS: its field power, its late part and its components."""

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from monitor.core.block import Trials
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import COMPONENTS_S, Value
from monitor.core.numerics.sampling import Window, union
from monitor.core.settings.analysis import Analysis, Results
from monitor.core.settings.loading import Count, Range, unknown
from monitor.core.text import listing
from monitor.features.analyses.averages import of_average
from monitor.features.checks import checked_window
from monitor.features.field import late_response_ratio

_MIN_CHANNELS = 8
_BASELINE_S = (-0.2, -0.01)


def _microvolts(trials: Trials) -> NDArray[np.float32]:
    """Give single responses against their baselines and the average reference."""
    if len(trials.channels) < _MIN_CHANNELS:
        raise NotMeasurableError(
            f"a field needs {_MIN_CHANNELS} channels; there are {len(trials.channels)}"
        )
    before = trials.cut(_BASELINE_S).data
    if not before.size:
        raise NotMeasurableError("the epochs hold nothing before the pulse")
    data = (trials.data - before.mean(axis=2, keepdims=True)) * np.float32(1e6 / trials.n_summed)
    return data - data.mean(axis=1, keepdims=True)


def _samples(trials: Trials, window: Window) -> slice:
    """Give a window's samples, without those that a bridge made up."""
    start_s = max(window[0], trials.bridge_s[1]) if trials.bridge_s else window[0]
    if start_s > (window[0] + window[1]) / 2:
        raise NotMeasurableError("most of its window lies under cleaning.bridge_s")
    length = trials.data.shape[2]
    return slice(*checked_window((start_s, window[1]), trials.sfreq, trials.tmin, length, 2))


class Evoked(Analysis):
    outputs = ("gmfp_peak_uv", "gmfp_peak_ms", "late_response_ratio")
    window_s: Range = (0.015, 0.7)
    early_s: Range = (0.1, 0.225)
    late_s: Range = (0.225, 0.7)

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if union(self.window_s, self.early_s, self.late_s) != self.window_s:
            raise ValueError("early_s and late_s must lie within window_s")
        return self

    def epoch(self) -> Window:
        return union(self.window_s, _BASELINE_S)

    def measure(self, trials: Trials) -> Results:
        data, times, window = _microvolts(trials), trials.times, _samples(trials, self.window_s)

        def statistic(evoked: NDArray) -> list[float]:
            power = evoked[:, window].std(axis=0)
            ratio = late_response_ratio(
                evoked, trials.sfreq, trials.tmin, self.early_s, self.late_s
            )
            return [power.max(), 1e3 * times[window][power.argmax()], ratio]

        peak, latency, ratio = of_average(statistic, data, trials.run_length)
        evoked, names = data.mean(axis=0), trials.channels
        return {
            **trials.places(),
            "gmfp_peak_uv": peak,
            "gmfp_peak_ms": _latency(latency, peak),
            "late_response_ratio": ratio,
            "evoked": Detail.of(evoked, "µV", channel=names, time_s=times),
            "gmfp": Detail.of(evoked.std(axis=0), "µV", time_s=times),
        }


def _features_of(component: str) -> tuple[str, str, str]:
    return f"{component}_uv", f"{component}_ms", f"lmfp_{component}_uv"


class Components(Analysis):
    outputs = tuple(name for each in COMPONENTS_S for name in _features_of(each))
    window_s: Range = (0.018, 0.325)
    windows_s: dict[str, Range] = Field(default_factory=dict)
    n_channels: Count = Field(8, ge=2)
    channels: dict[str, tuple[str, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _name_components(self) -> Self:
        for name in (self.windows_s.keys() | self.channels.keys()) - COMPONENTS_S.keys():
            raise ValueError(unknown("component", name, list(COMPONENTS_S)))
        if any(len(set(names)) < 2 for names in self.channels.values()):
            raise ValueError("channels must name at least two for each component")
        if union(self.window_s, *(COMPONENTS_S | self.windows_s).values()) != self.window_s:
            raise ValueError("window_s must hold the window of every component")
        return self

    def epoch(self) -> Window:
        return union(self.window_s, _BASELINE_S)

    def measure(self, trials: Trials) -> Results:
        data, found = _microvolts(trials), Results()
        for name in COMPONENTS_S:
            if set(self.names).isdisjoint(_features_of(name)):
                continue
            try:
                values = self._component(name, data, trials)
            except NotMeasurableError as error:
                values = [Value.missing(str(error))] * 3
            found.update(zip(_features_of(name), values, strict=True))
        return found

    def _component(self, name: str, data: NDArray, trials: Trials) -> list[Value]:
        window = _samples(trials, (COMPONENTS_S | self.windows_s)[name])
        times_ms, sign = 1e3 * trials.times[window], 1 if name[0] == "p" else -1
        fixed = trials.picks(self.channels.get(name, ()))
        if not fixed and len(trials.channels) < 2 * self.n_channels:
            raise NotMeasurableError(
                f"choosing {self.n_channels} channels needs {2 * self.n_channels}; "
                f"there are {len(trials.channels)}"
            )

        def picks(evoked: NDArray) -> NDArray | list[int]:
            return fixed or np.argsort(-sign * evoked.mean(axis=1))[: self.n_channels]

        # The channels are chosen anew in every resample, so that chance includes the choosing.
        def statistic(evoked: NDArray) -> list[float]:
            own = evoked[picks(evoked)]
            peak = (sign * own.mean(axis=0)).argmax()
            return [own[:, peak].mean(), times_ms[peak], own.std(axis=0).mean()]

        size, latency, power = of_average(statistic, data[..., window], trials.run_length)
        method = listing([trials.channels[i] for i in picks(data[..., window].mean(axis=0))], 16)
        if latency.value in (times_ms[0], times_ms[-1]):
            latency = Value.missing("it has no peak within its window")
        else:
            latency = _latency(latency, size, sign)
        return [replace(size, method=method), latency, replace(power, method=method)]


def _latency(latency: Value, peak: Value, sign: int = 1) -> Value:
    """Noise peaks somewhere too, so a latency needs a peak that stands out."""
    excess = sign * ((peak.value or 0) - (peak.chance or 0))
    if excess <= 2 * (peak.se or 0):
        return Value.missing("the peak is within two standard errors of chance")
    return replace(latency, chance=None)
