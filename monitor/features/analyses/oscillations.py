"""Measures in time and frequency: phase clustering, induced power, and phase preservation."""

import math
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from monitor.core.block import Trials
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Value
from monitor.core.numerics.sampling import Window, union, widen
from monitor.core.settings.analysis import Analysis, Results, Source
from monitor.core.settings.loading import Band, Range
from monitor.features.resampling import flipped_signs, membership, standard_error
from monitor.features.wavelets import grid, morlet, reach_s

_N_SPLITS, _N_FLIPS = 48, 48
_Cycles = Annotated[float, Field(ge=1, le=20)]
_BANDS_HZ = {"alpha": (8, 12), "beta": (13, 30)}
_PERIODS_S = {"early": (0.05, 0.2), "middle": (0.2, 0.6), "late": (0.6, 0.8)}


def _within(values: NDArray, span: Window) -> NDArray[np.bool_]:
    return (values >= span[0] - 1e-9) & (values <= span[1] + 1e-9)


def _scaled(trials: Trials, names: tuple[str, ...] = ()) -> Trials:
    """Keep the named channels, or all, in microvolts: squared volts are too small for float32."""
    data = trials.data[:, trials.picks(names)] if names else trials.data
    return replace(trials, data=np.ascontiguousarray(data * np.float32(1e6)))


def _ratio(above: NDArray, below: NDArray) -> NDArray:
    if not below.all():
        raise NotMeasurableError("a channel is flat")
    return above / below


class PciMap(Analysis):
    """Bauer's phase clustering index by Morlet wavelets, averaged over channels."""

    outputs = ("time_frequency_pci",)
    window_s: Range = (0.015, 0.115)
    band_hz: Band = (8.0, 50.0)
    cycles: _Cycles = 5.0
    summary_hz: Band = (30.0, 40.0)

    @model_validator(mode="after")
    def _summary_fits(self) -> Self:
        if not _within(grid(self.band_hz, 1), self.summary_hz).any():
            raise ValueError("summary_hz must lie within band_hz")
        return self

    def epoch(self) -> Window:
        return union((-0.5, 0.5), widen(self.window_s, reach_s(self.band_hz[0], self.cycles)))

    def measure(self, trials: Trials) -> Results:
        trials, count = _scaled(trials), len(trials.data)
        freqs, times = grid(self.band_hz, 1), grid(self.window_s, 0.005)
        rows, summed = [], []
        for hz, is_summed in zip(freqs, _within(freqs, self.summary_hz), strict=True):
            own = morlet(trials, hz, self.cycles, times)
            rows.append(_ratio(np.abs(own.mean(axis=0)), np.abs(own).mean(axis=0)).mean(axis=0))
            summed += [own.reshape(count, -1)] * int(is_summed)
        waves = np.hstack(summed)
        sizes, rest = np.abs(waves), waves - waves.mean(axis=0)

        def clustering(subsets: NDArray[np.intp]) -> NDArray:
            weights = membership(subsets, count).astype(np.float32)
            return (np.abs(weights @ waves) / (weights @ sizes)).mean(axis=1)

        se = standard_error(clustering, count, trials.run_length, n_splits=_N_SPLITS)
        signs = flipped_signs(_N_FLIPS, count, trials.run_length).astype(np.float32)
        chance = _ratio(np.abs(signs @ rest), np.abs(rest).sum(axis=0)).mean()
        value = np.array(rows)[_within(freqs, self.summary_hz)].mean()
        method = f"{self.summary_hz[0]:g} to {self.summary_hz[1]:g} Hz"
        return {
            "time_frequency_pci": Value.of(float(value), se, float(chance), count, method),
            "pci_map": Detail.of(rows, frequency_hz=freqs, time_s=times),
        }


class _OnChannels(Analysis):
    channels: tuple[str, ...] = ()

    @property
    def source(self) -> Source:
        return "unsubtracted" if self.per == "pulse" else self.per

    @property
    def method(self) -> str:
        return ", ".join(self.channels) or "all channels"


class InducedPower(_OnChannels):
    """Desideri's power without the average response, z-scored in each trial."""

    outputs = tuple(f"induced_{band}_{period}" for band in _BANDS_HZ for period in _PERIODS_S)
    window_s: Range = (-0.33, 0.83)
    band_hz: Band = (6.0, 45.0)
    cycles: tuple[_Cycles, _Cycles] = (2.0, 9.0)
    baseline_s: Range = (-0.3, -0.1)

    @model_validator(mode="after")
    def _baseline_fits(self) -> Self:
        if not _within(grid(self.window_s, 0.01), self.baseline_s).any():
            raise ValueError("baseline_s must lie within window_s")
        return self

    def epoch(self) -> Window:
        return widen(self.window_s, max(0.17, reach_s(self.band_hz[0], max(self.cycles[0], 3))))

    def measure(self, trials: Trials) -> Results:
        trials, count = _scaled(trials, self.channels), len(trials.data)
        trials = replace(trials, data=trials.data - trials.data.mean(axis=0))
        freqs, times = grid(self.band_hz, 1), grid(self.window_s, 0.01)
        scores = np.empty((count, len(freqs), len(times)))
        for row, cycles in enumerate(np.linspace(*self.cycles, len(freqs))):
            power = np.abs(morlet(trials, freqs[row], cycles, times)) ** 2
            power -= power[..., _within(times, self.baseline_s)].mean(axis=2, keepdims=True)
            scores[:, row] = _ratio(power, power.std(axis=2, keepdims=True)).mean(axis=1)
        found: Results = {
            "induced_power": Detail.of(scores.mean(axis=0), "z", frequency_hz=freqs, time_s=times)
        }
        for band, band_hz in _BANDS_HZ.items():
            for period, span_s in _PERIODS_S.items():
                value = Value.missing("it lies outside band_hz or window_s")
                if _holds(self.band_hz, band_hz) and _holds(self.window_s, span_s):
                    own = scores[:, _within(freqs, band_hz)][..., _within(times, span_s)]
                    value = _mean(own.mean(axis=(1, 2)), trials.run_length, self.method)
                found[f"induced_{band}_{period}"] = value
        return found


def _holds(outer: Window, inner: Window) -> bool:
    return union(outer, inner) == outer


def _mean(scores: NDArray, run_length: int, method: str) -> Value:
    runs = scores[: len(scores) // run_length * run_length].reshape(-1, run_length).mean(axis=1)
    se = runs.std(ddof=1) / math.sqrt(len(runs))
    return Value.of(float(scores.mean()), float(se), 0.0, len(scores), method)


class PhasePreservation(_OnChannels):
    """How well the rhythm's phase after the pulse follows from its phase before."""

    outputs = ("phase_preservation",)
    window_s: Range = (-0.2, 0.8)  # The reference is at its start.
    band_hz: Band = (8.0, 12.0)
    cycles: _Cycles = 3.0
    at_s: float = 0.2

    @model_validator(mode="after")
    def _moment_fits(self) -> Self:
        if not self.window_s[0] < 0 < self.at_s <= self.window_s[1]:
            raise ValueError("window_s must start before the pulse, and at_s lie in it after that")
        return self

    def epoch(self) -> Window:
        return union((-1.0, 0.0), widen(self.window_s, 1.5 * reach_s(self.band_hz[0], self.cycles)))

    def measure(self, trials: Trials) -> Results:
        if trials.at_one_phase:
            raise NotMeasurableError("the pulses came at one phase, so a reset would not show")
        trials, count = _scaled(trials, self.channels), len(trials.data)
        hz, times = self._peak_hz(trials), grid(self.window_s, 0.02)
        waves = np.dstack([morlet(trials, hz, self.cycles, at) for at in (times, np.r_[self.at_s])])
        waves = _ratio(waves, np.abs(waves))
        turns = waves[..., :1] * waves.conj()
        course = np.abs(turns.mean(axis=0)).mean(axis=0)

        def index(subsets: NDArray[np.intp]) -> NDArray:
            return np.abs(membership(subsets, count) @ turns[..., -1]).mean(axis=1)

        se = standard_error(index, count, trials.run_length, n_splits=_N_SPLITS)
        chance = math.sqrt(math.pi / count) / 2  # Of unrelated phases.
        method = f"{hz:.1f} Hz, {self.method}"
        return {
            "phase_preservation": Value.of(float(course[-1]), se, chance, count, method),
            "ppi": Detail.of(course[:-1], time_s=times),
        }

    def _peak_hz(self, trials: Trials) -> float:
        """Find the person's own frequency before the pulses."""
        before = trials.cut((-1.0, -0.02))
        if (length := before.data.shape[2]) < 0.4 * trials.sfreq:
            raise NotMeasurableError("finding the rhythm needs 0.4 s before the pulse")
        freqs = grid(self.band_hz, 0.1)
        waves = np.hanning(length)[:, None] * np.exp(-2j * np.pi * np.outer(before.times, freqs))
        data = before.data - before.data.mean(axis=2, keepdims=True)
        peak = int((np.abs(data @ waves) ** 2).mean(axis=(0, 1)).argmax())
        if peak in (0, len(freqs) - 1):
            low, high = self.band_hz
            raise NotMeasurableError(f"the spectrum has no peak within {low:g} to {high:g} Hz")
        return float(freqs[peak])
