"""Coherence as Chamanzar (2020) defines it: correlation across trials, not spectral coherence."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.numerics.sampling import Window
from monitor.core.numerics.simd import (
    padded,
)
from monitor.features.checks import checked_band, checked_epochs, checked_window
from monitor.features.correlation import mean_correlations
from monitor.features.projection import Projection
from monitor.features.resampling import standard_error

_N_SPLITS = 24
_TRANSITION_HZ = 2.0
_ATTENUATION_DB = 40.0


class Coherence:
    """The result of `coherence`. The error and chance level are computed when first read.

    Attributes
    ----------
    mean : float
        Over the chosen pairs of channels that are not flat.
    se : float
        Its standard error; NaN with fewer than four trials.
    chance : float
        What unrelated channels give with this many trials.
    matrix : ndarray, shape (n_channels, n_channels)
        Symmetric, from 0 to 1, with ones on the diagonal; NaN for a channel that does not vary
        from trial to trial.
    """

    def __init__(
        self,
        filtered: NDArray[np.float32],
        weights: NDArray[np.float32],
        pairs: NDArray[np.bool_],
        run_length: int,
    ) -> None:
        self._filtered, self._weights, self._run_length = filtered, weights, run_length
        self._resampled: list[NDArray[np.float64]] = []
        self.matrix = mean_correlations(filtered, weights, np.arange(filtered.shape[1]))
        self._pairs = pairs & ~np.isnan(self.matrix)
        if not self._pairs.any():
            raise NotMeasurableError("no chosen pair of channels varies from trial to trial")
        self.mean = float(self.matrix[self._pairs].mean())

    @cached_property
    def se(self) -> float:
        return self._error_of(lambda matrix: matrix[self._pairs].mean())

    def _error_of(self, statistic: Callable[[NDArray], float]) -> float:
        """Give the error of any summary of `matrix`. Analyses use this, but it is not public."""

        def means(subsets: NDArray[np.intp]) -> NDArray:
            if not self._resampled:  # The subsets are the same on every call.
                self._resampled = [
                    mean_correlations(self._filtered, self._weights, s) for s in subsets
                ]
            return np.array([statistic(matrix) for matrix in self._resampled])

        n_trials = self._filtered.shape[1]
        # In halves, chance would hide too much of a true correlation, and understate the error.
        return standard_error(
            means, n_trials, self._run_length, n_splits=_N_SPLITS, parts=3, lost_degrees=1
        )

    @cached_property
    def chance(self) -> float:
        # The mean of |r| for independent Gaussian samples.
        n = self._effective_trials()
        return math.exp(math.lgamma((n - 1) / 2) - math.lgamma(n / 2)) / math.sqrt(math.pi)

    def __repr__(self) -> str:
        return f"Coherence(mean={self.mean:.4f})"

    def _effective_trials(self) -> float:
        """Discount trials that overlap, by Bartlett's formula."""
        n_trials = self._filtered.shape[1]
        if self._run_length == 1:
            return n_trials
        used = (self._pairs | self._pairs.T).any(axis=0)
        values = self._filtered[used][..., self._weights > 0].astype(float)
        values -= values.mean(axis=1, keepdims=True)
        values /= np.sqrt((values**2).sum(axis=(1, 2), keepdims=True))
        lags = range(1, min(2 * self._run_length, n_trials // 2) + 1)
        alike = [np.sum(values[:, lag:] * values[:, :-lag]) / len(values) for lag in lags]
        return max(2.0, n_trials / (1 + 2 * float(np.sum(np.square(alike)))))


def coherence(
    epochs: ArrayLike,
    sfreq: float,
    tmin: float,
    band: tuple[float, float] = (8, 12),
    window: Window = (0, 2),
    *,
    pairs: ArrayLike | None = None,
    run_length: int = 1,
) -> Coherence:
    """Measure how closely channels vary together from trial to trial, within a band.

    Each epoch loses its mean and is band-passed with a zero-phase Kaiser FIR filter. At each
    sample of the window, each pair's Pearson correlation across trials is taken; its absolute
    value is averaged over samples.

    Parameters
    ----------
    epochs : array, shape (n_trials, n_channels, n_samples)
        In any unit; best with 0.6 s to spare on each side of the window. At least three trials
        and two channels. Not changed.
    sfreq, tmin, window, run_length
        As in `phase_clustering`.
    band : (float, float)
        In Hz.
    pairs : array of bool, shape (n_channels, n_channels), optional
        The pairs that `mean` averages, marked on either side of the diagonal. By default, all.

    Returns
    -------
    Coherence
        With `mean` and `matrix`, which have no unit, and the mean's error and chance level.

    Raises
    ------
    monitor.InputError
        For a wrong argument, NaN in the epochs, or data that cannot support the measure.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(20, 16, 1024))
    >>> result = coherence(noise, sfreq=256, tmin=-1)
    >>> round(result.mean, 2), round(result.chance, 2)
    (0.19, 0.19)
    """
    data = checked_epochs(epochs, 3, run_length)
    n_trials, n_channels, n_samples = data.shape
    if n_channels < 2:
        raise NotMeasurableError("only one usable channel")
    first, stop = checked_window(window, sfreq, tmin, n_samples, 1)
    band = checked_band(band, sfreq)
    chosen = np.ones((n_channels, n_channels), bool) if pairs is None else np.asarray(pairs, bool)
    if chosen.shape != (n_channels, n_channels):
        raise InputError(f"pairs must have shape {(n_channels, n_channels)}; got {chosen.shape}.")
    step = _step(sfreq, band[1], n_trials, (stop - first) / sfreq)
    projection, weights = _band_pass(band, float(sfreq), first, stop, step)
    filtered, _ = projection.apply(data, 0, n_samples, demean=True)
    return Coherence(filtered, weights, np.triu(chosen | chosen.T, 1), run_length)


def _step(sfreq: float, high_hz: float, n_trials: int, duration_s: float) -> int:
    """Choose how many samples one reading may stand for, with every pair right to 1e-3.

    Correlation is smooth in time, but less so with few trials, and a short window averages less
    of the error away. The rate stays above 120 Hz, so that the square of hum cannot alias to zero.
    """
    roughness = max(1.0, 100 / n_trials) ** 0.5 * max(1.0, 2 / duration_s) ** 0.5
    return max(1, int(sfreq / max(125.0, 10.5 * high_hz * roughness)))


@lru_cache(maxsize=16)
def _band_pass(
    band: tuple[float, float], sfreq: float, first: int, stop: int, step: int
) -> tuple[Projection, NDArray[np.float32]]:
    """Give the filter at the window's readings, and each reading's share of the window."""
    taps = _taps(band, sfreq)
    length = stop - first
    count = -(-length // step)
    lead = (length - 1 - (count - 1) * step) // 2
    # Each sample is shared between the readings on its two sides.
    position = np.clip((np.arange(length) - lead) / step, 0, count - 1)
    below = position.astype(int)
    weights = np.bincount(below, below + 1 - position, padded(count) + 1)
    weights += np.bincount(below + 1, position - below, padded(count) + 1)
    projection = Projection.sliding(taps, first + lead, step, count)
    return projection, (weights[:-1] / length).astype(np.float32)


def _taps(band: tuple[float, float], sfreq: float) -> NDArray[np.float64]:
    """Give what SciPy's `kaiserord` and `firwin` do, without their slow import."""
    width = 2 * np.pi * min(_TRANSITION_HZ, band[0]) / sfreq
    n_taps = math.ceil((_ATTENUATION_DB - 7.95) / 2.285 / width + 1) | 1
    beta = 0.5842 * (_ATTENUATION_DB - 21) ** 0.4 + 0.07886 * (_ATTENUATION_DB - 21)
    times = (np.arange(n_taps) - n_taps // 2) / sfreq
    low, high = (hz * np.sinc(2 * hz * times) for hz in band)
    taps = (high - low) * np.kaiser(n_taps, beta)
    return taps / (taps @ np.cos(np.pi * sum(band) * times))
