"""A block's motor evoked potentials, and their recruitment curve."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Muscle, Trials
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Value
from monitor.core.numerics.sampling import Window
from monitor.core.settings.analysis import Analysis, Results, Source
from monitor.core.settings.loading import Range
from monitor.core.text import counted
from monitor.features.motor import mep_amplitudes, mep_latencies

_MIN_SWEEPS = 3  # At one intensity.
_MIN_INTENSITIES = 5
_N_RESAMPLES = 200
_SHOWN_S = (-0.02, 0.08)
_PLATEAU = 0.8  # The curve must reach this share of its top, or the top is a guess.


class _OfMuscle(Analysis):
    window_s: Range = (0.02, 0.04)
    per: Literal["pulse"] = "pulse"

    @property
    def source(self) -> Source:
        return "muscle"

    def epoch(self) -> Window:
        return -0.5, max(self.window_s[1], _SHOWN_S[1])

    def amplitudes_uv(self, trials: Trials) -> NDArray[np.float64]:
        return 1e6 * mep_amplitudes(trials.data[:, 0], trials.sfreq, trials.tmin, self.window_s)


def _muscle(trials: Trials) -> Muscle:
    if trials.muscle is None:
        raise NotMeasurableError("the trials are not a muscle's")
    return trials.muscle


class Mep(_OfMuscle):
    """Of a ramp it takes the top intensity, since a mean over the ramp would describe none."""

    outputs = ("mep_amplitude_uv", "mep_latency_ms")

    def measure(self, trials: Trials) -> Results:
        (levels, known, response_v), method = _muscle(trials), trials.channels[0]
        chosen = np.ones(len(levels), bool)
        if len(known) > 1:
            chosen, method = levels == known[-1], f"{method} at {known[-1]:g} %"
        sweeps, sizes = trials.data[chosen, 0], self.amplitudes_uv(trials)[chosen]
        if len(sweeps) < _MIN_SWEEPS:
            raise NotMeasurableError(
                f"only {counted(len(sweeps), 'sweep')} at the top intensity; the others were "
                "tense, or the largest were clipped"
            )
        onsets = 1e3 * mep_latencies(sweeps, trials.sfreq, trials.tmin, self.window_s)
        onsets = onsets[np.isfinite(onsets) & (sizes > 1e6 * response_v)]
        latency = Value.missing(f"only {counted(len(onsets), 'response')} with a clear onset")
        if len(onsets) >= _MIN_SWEEPS:
            draws = np.random.default_rng(0).choice(onsets, (_N_RESAMPLES, len(onsets)))
            se = max(float(np.median(draws, axis=1).std()), 1e3 / trials.sfreq / math.sqrt(12))
            latency = Value(float(np.median(onsets)), se, None, len(onsets), method)
        se = float(sizes.std(ddof=1)) / math.sqrt(len(sizes))
        shown = trials.cut(_SHOWN_S)
        numbers, rows = range(1, len(sweeps) + 1), 1e6 * shown.data[chosen, 0]
        return {
            "mep_amplitude_uv": Value.of(
                float(sizes.mean()), se, self._noise_uv(sweeps, trials), len(sizes), method
            ),
            "mep_latency_ms": latency,
            "mep": Detail.of(rows.mean(axis=0), "µV", time_s=shown.times),
            "mep_sweeps": Detail.of(rows, "µV", sweep=numbers, time_s=shown.times),
        }

    def _noise_uv(self, sweeps: NDArray, trials: Trials) -> float:
        """Measure a window of the same length before the pulse."""
        before = self.window_s[0] - self.window_s[1] - 0.005, -0.005
        if before[0] < trials.tmin:
            return math.nan
        return 1e6 * float(mep_amplitudes(sweeps, trials.sfreq, trials.tmin, before).mean())


class Recruitment(_OfMuscle):
    """A Boltzmann curve through the mean amplitude at each intensity."""

    outputs = ("recruitment_top_uv", "recruitment_half_percent", "recruitment_slope_uv")

    def measure(self, trials: Trials) -> Results:
        (levels, _, response_v), sizes = _muscle(trials), self.amplitudes_uv(trials)
        known, counts = np.unique(levels[np.isfinite(levels)], return_counts=True)
        if not len(known):
            raise NotMeasurableError("the markers give no intensity, as in 'tms 54 %'")
        known = known[counts >= _MIN_SWEEPS]
        if len(known) < _MIN_INTENSITIES:
            raise NotMeasurableError(
                f"it needs {_MIN_INTENSITIES} intensities with {_MIN_SWEEPS} sweeps each; "
                f"there are {len(known)}"
            )
        groups, rng = [sizes[levels == level] for level in known], np.random.default_rng(0)
        means = np.array([own.mean() for own in groups])
        errors = np.array([own.std(ddof=1) / math.sqrt(len(own)) for own in groups])
        found: Results = {
            "recruitment": Detail.of(means, "µV", intensity=known),
            "recruitment_se": Detail.of(errors, "µV", intensity=known),
        }
        rise = means[-2:].mean() - means[:2].mean()
        if means.max() <= 1e6 * response_v or rise <= np.linalg.norm(errors[[0, 1, -2, -1]]):
            return found | dict.fromkeys(self.outputs, Value.missing("the responses do not rise"))
        draws = means + errors * rng.standard_normal((_N_RESAMPLES, len(known)))
        top, half, width = _boltzmann(known, np.vstack([means, draws]))
        steepest = np.clip(half, known[0], known[-1])
        share = _rising(steepest, half, width)
        slope = top * share * (1 - share) / width
        count, method = sum(map(len, groups)), trials.channels[0]
        for name, own in zip(self.outputs, (top, half, slope), strict=True):
            found[name] = Value(float(own[0]), float(own[1:].std()), None, count, method)
        reached = _rising(known[[0, -1]], half[0], width[0])
        if reached[1] < _PLATEAU:
            unknown = Value.missing("the curve does not level off within the intensities")
            found |= dict.fromkeys(self.outputs[:2], unknown)
        if reached[0] > 0.5 or reached[1] < 0.5:
            unknown = Value.missing("the curve's steepest part lies outside the intensities")
            found |= dict.fromkeys(self.outputs[1:], unknown)
        fine = np.linspace(known[0], known[-1], 60)
        curve = top[0] * _rising(fine, half[0], width[0])
        return found | {"recruitment_fit": Detail.of(curve, "µV", intensity=fine)}


def _rising(level: NDArray, half: NDArray | float, width: NDArray | float) -> NDArray:
    return 0.5 + 0.5 * np.tanh((level - half) / (2 * width))


def _boltzmann(levels: NDArray, means: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Give each row's top, midpoint and width by least squares, on a grid so that none diverges."""
    span, step = np.ptp(levels), np.diff(levels).min()
    halves, widths = (
        each.ravel()
        for each in np.meshgrid(
            np.linspace(levels[0] - span / 4, levels[-1] + span / 4, 301),
            np.geomspace(step / 4, span / 2, 60),  # The steps cannot show a steeper curve.
        )
    )
    shapes = _rising(levels[:, None], halves, widths)
    norms = np.linalg.norm(shapes, axis=0) + 1e-12
    fits = means @ (shapes / norms)
    best = fits.argmax(axis=1)
    return fits.max(axis=1) / norms[best], halves[best], widths[best]
