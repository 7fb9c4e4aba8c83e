"""A minimum-norm estimate of an average response, read at the peaks of its GMFP."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator
from numpy.typing import NDArray
from scipy import signal

from monitor.core.errors import NotMeasurableError
from monitor.core.numerics.sampling import Window
from monitor.research.imaging.electrodes import MIN_ELECTRODES
from monitor.research.imaging.heads import Head

# It ends early because the filters run backward, so a pulse rings just before itself.
BASELINE_S = -0.5, -0.05
WINDOW_S = 0.015, 0.7
SNR = 3.0
_MIN_BASELINE_S = 0.045
_MIN_RANK = 8
_EMPTY = 1e-10  # Of the largest variance. The rounding of float32 stays below it.
_LOADING = 0.1  # Of the mean noise variance, added to every direction.
_MAX_PEAKS = 6
_PEAK_GAP_S = 0.015
_ALPHA = 0.05
_N_FLIPS = 199
_MIN_FOR_FLIPS = 8


@dataclass(frozen=True)
class Response:
    """Clean trials, or their average as a single trial."""

    data: NDArray[np.floating]  # Volts, of shape (trials, channels, samples).
    sfreq: float
    tmin: float
    channels: Sequence[str]
    n_trials: int
    window_s: Window = WINDOW_S  # Where it is free of pulses.


@dataclass(frozen=True)
class Peak:
    time_s: float
    gmfp_v: float
    source: int  # The strongest.
    strengths: NDArray[np.float64]  # Of every source.


@dataclass(frozen=True)
class Sources:
    estimate: Any  # MNE's, over the whole window.
    peaks: list[Peak]
    channels: list[str]
    times_s: NDArray[np.float64]
    average: NDArray[np.float64]  # Of shape (channels, times).
    noise_level_v: float  # The GMFP that noise alone rarely reaches.
    baseline_s: Window
    rank: int


def estimate_sources(
    response: Response, head: Head, method: str, at_s: Sequence[float] = ()
) -> Sources:
    """Estimate the sources at the times `at_s`, or else at the peaks that stand out from noise."""
    used = [index for index, name in enumerate(response.channels) if name in head.rows]
    if len(used) < MIN_ELECTRODES:
        raise NotMeasurableError(
            f"only {len(used)} good electrodes have positions, and {MIN_ELECTRODES} are needed"
        )
    trials, times, before, within = _prepared(response, used)
    average = trials.mean(axis=0)
    # Without the average, what is locked to the pulse does not count as noise.
    is_average = len(trials) == 1
    noise = np.hstack(list(trials[..., before] - (0 if is_average else average[:, before])))
    covariance = noise @ noise.T / noise.shape[1] / max(1, len(trials) - 1)  # Of the average.
    if np.trace(covariance) <= _EMPTY * (average**2).sum(axis=0).max():
        raise NotMeasurableError("it is flat before the pulse, so its noise cannot be estimated")
    span = _span(trials)
    if span.shape[1] < _MIN_RANK:
        raise NotMeasurableError(
            f"it holds only {span.shape[1]} independent signals, and {_MIN_RANK} are needed"
        )

    gmfp = average[:, within].std(axis=0)
    level = _noise_level(trials[..., within], covariance)
    samples = _given(at_s, times[within]) if at_s else _peaks(gmfp, level, response.sfreq)
    names = [response.channels[index] for index in used]
    info = mne.create_info([head.rows[name] for name in names], response.sfreq, "eeg")
    evoked = mne.EvokedArray(average[:, within], info, times[within][0])
    estimate = _invert(evoked, head, covariance, span, noise.shape[1], method)
    peaks = [
        Peak(times[within][i], gmfp[i], int(estimate.data[:, i].argmax()), estimate.data[:, i])
        for i in samples
    ]
    baseline_s = times[before][0], times[before][-1]
    return Sources(estimate, peaks, names, times, average, level, baseline_s, span.shape[1])


def _prepared(response: Response, used: list[int]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Give re-referenced trials without their baseline's mean, the times, and the two windows."""
    first = round(response.tmin * response.sfreq)
    times = (first + np.arange(response.data.shape[2])) / response.sfreq
    wanted = (times >= BASELINE_S[0]) & (times <= response.window_s[1])
    times, trials = times[wanted], response.data[:, used][..., wanted].astype(float)
    before, within = times <= BASELINE_S[1], times >= response.window_s[0]
    if before.sum() < _MIN_BASELINE_S * response.sfreq:
        raise NotMeasurableError(
            "it has too little from before the pulse for the noise covariance; cut epochs from "
            "-0.1 s at the latest, and better from -0.5 s"
        )
    if within.sum() < 3:
        raise NotMeasurableError(f"it ends within {1000 * response.window_s[0]:g} ms of the pulse")
    if not np.isfinite(trials).all():
        raise NotMeasurableError("some of its samples are not numbers")
    trials -= trials[..., before].mean(axis=2, keepdims=True)
    trials -= trials.mean(axis=1, keepdims=True)
    trials[..., ~within & (times > -0.005)] = 0  # The pulse itself is never used, nor drawn.
    return trials, times, before, within


def _span(trials: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give the directions that the reference, ICA and interpolation have left in the data."""
    power, axes = np.linalg.eigh(sum(trial @ trial.T for trial in trials))
    return axes[:, power > _EMPTY * power[-1]]


def _invert(
    evoked: Any, head: Head, covariance: NDArray, span: NDArray, n_samples: int, method: str
) -> Any:
    """Whitening within the span takes from the lead field what cleaning took from the data."""
    rank = span.shape[1]
    inner = span.T @ covariance @ span
    loaded = span @ (inner + _LOADING * np.trace(inner) / rank * np.eye(rank)) @ span.T
    evoked.set_eeg_reference(projection=True)
    noise = mne.Covariance(loaded, evoked.ch_names, [], evoked.info["projs"], n_samples)
    is_fixed = mne.forward.is_fixed_orient(head.forward)
    # Free orientations, since EEG's geometry is seldom exact enough to trust the cortex's normals.
    inverse = make_inverse_operator(
        evoked.info,
        head.forward,
        noise,
        loose=0.0 if is_fixed else 1.0,
        depth=0.8 if method in ("MNE", "dSPM") and not is_fixed else None,
        rank={"eeg": rank},
    )
    estimate = apply_inverse(evoked, inverse, 1 / SNR**2, method)
    return abs(estimate) if is_fixed else estimate


def _noise_level(trials: NDArray[np.float64], covariance: NDArray[np.float64]) -> float:
    """Give the GMFP that noise alone passes, anywhere in the window, in one average of twenty."""
    n_trials, n_channels, n_times = trials.shape
    if n_trials >= _MIN_FOR_FLIPS:
        rest = (trials - trials.mean(axis=0)).reshape(n_trials, -1).astype(np.float32)
        signs = np.random.default_rng(0).choice([-1, 1], (_N_FLIPS, n_trials)).astype(np.float32)
        flipped = (signs @ rest / (n_trials - 1)).reshape(_N_FLIPS, n_channels, n_times)
        return float(np.quantile(flipped.std(axis=1).max(axis=1), 1 - _ALPHA, method="higher"))
    # Laurent and Massart's bound on a weighted sum of squares, over all the window's samples.
    power, x = np.linalg.eigvalsh(covariance), np.log(n_times / _ALPHA)
    bound = power.sum() + 2 * np.sqrt(x * (power**2).sum()) + 2 * x * power[-1]
    return float(np.sqrt(bound / n_channels))


def _peaks(gmfp: NDArray[np.float64], level: float, sfreq: float) -> list[int]:
    """Give the most prominent peaks above the noise, in order of time."""
    gap = max(1, round(_PEAK_GAP_S * sfreq))
    found, about = signal.find_peaks(gmfp, height=level, distance=gap, prominence=level / 3)
    return sorted(found[np.argsort(-about["prominences"])[:_MAX_PEAKS]])


def _given(at_s: Sequence[float], times: NDArray[np.float64]) -> list[int]:
    half = (times[1] - times[0]) / 2
    for each in at_s:
        if not times[0] - 2 * half < each <= times[-1] + half:
            raise NotMeasurableError(
                f"--at-ms {1000 * each:g} lies outside its {1000 * times[0]:.0f} to "
                f"{1000 * times[-1]:.0f} ms"
            )
    return sorted({int(abs(times - each).argmin()) for each in at_s})
