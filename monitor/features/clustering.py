"""Phase clustering: rPCI and NNEI (Bauer 2019)."""

import math
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.numerics.jit import kernel
from monitor.core.numerics.sampling import Window
from monitor.features.checks import checked_epochs, checked_window
from monitor.features.fourier import coefficients
from monitor.features.resampling import flipped_signs, membership, standard_error

_N_SPLITS = 100
_N_FLIPS = 200


class PhaseClustering:
    """The result of `phase_clustering`. Errors and chance levels are computed when first read.

    Attributes
    ----------
    rpci, nnei : float
        Means over the channels that are not flat.
    rpci_se, nnei_se : float
        Standard errors; NaN with fewer than four trials.
    rpci_chance, nnei_chance : float
        What this background would give, with this many trials and no response.
    pci : ndarray, shape (n_channels, n_frequencies)
        From 0 to 1; NaN for a flat channel.
    freqs : ndarray, shape (n_frequencies,)
        In Hz: the multiples of one cycle to the window.
    """

    def __init__(
        self, parts: NDArray[np.float32], freqs: NDArray, rms: bool, run_length: int
    ) -> None:
        self._parts, self._rms, self._run_length = parts, rms, run_length
        self.freqs = freqs
        _, n_trials, n_channels, width = parts.shape
        real, imaginary, size = sums = np.zeros((3, n_channels * width))
        _add_up(parts.reshape(2, n_trials, -1), rms, sums)
        with np.errstate(invalid="ignore"):
            pci = np.sqrt(real**2 + imaginary**2) / (np.sqrt(size * n_trials) if rms else size)
        self.pci = np.minimum(pci, 1).reshape(n_channels, width)[:, : len(freqs)]
        self._live = ~np.isnan(self.pci).any(axis=1)
        if not self._live.any():
            raise NotMeasurableError("every channel is flat")
        self.rpci, self.nnei = map(float, _indices(self.pci[self._live]))

    @cached_property
    def rpci_se(self) -> float:
        return self._error(0)

    @cached_property
    def nnei_se(self) -> float:
        return self._error(1)

    @property
    def rpci_chance(self) -> float:
        return self._chance[0]

    @property
    def nnei_chance(self) -> float:
        return self._chance[1]

    def __repr__(self) -> str:
        return f"PhaseClustering(rpci={self.rpci:.4f}, nnei={self.nnei:.4f})"

    @cached_property
    def _spectra(self) -> NDArray[np.complex128]:
        """Fourier coefficients of shape (n_live_channels, n_trials, n_frequencies)."""
        real, imaginary = self._parts[:, :, self._live, : len(self.freqs)].astype(float)
        return np.ascontiguousarray((real + 1j * imaginary).transpose(1, 0, 2))

    def _reweighted(self, spectra: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Give rPCI and NNEI for each row of signed trial weights."""
        power = 2 if self._rms else 1
        size = (np.abs(weights) @ np.abs(spectra) ** power) ** (1 / power)
        with np.errstate(invalid="ignore"):
            return _indices(np.abs(weights @ spectra) / size)

    def _error(self, index: int) -> float:
        n_trials = self._parts.shape[1]
        return standard_error(
            lambda subsets: self._reweighted(self._spectra, membership(subsets, n_trials))[index],
            n_trials,
            self._run_length,
            n_splits=_N_SPLITS,
        )

    @cached_property
    def _chance(self) -> tuple[float, float]:
        # Without the average, random signs leave just the background, with its own spectrum.
        n_trials = self._parts.shape[1]
        background = self._spectra - self._spectra.mean(axis=1, keepdims=True)
        signs = flipped_signs(_N_FLIPS, n_trials, self._run_length)
        rpci, nnei = self._reweighted(background, signs / n_trials)
        return float(rpci.mean()), float(nnei.mean())


def phase_clustering(
    epochs: ArrayLike,
    sfreq: float,
    tmin: float,
    window: Window = (0.015, 0.115),
    fmax: float = 70.0,
    *,
    denominator: Literal["mean", "rms"] = "mean",
    run_length: int = 1,
) -> PhaseClustering:
    """Measure how alike the trials' phases are, at each harmonic of a window.

    Each trial's window is detrended and Hamming-tapered. PCI is the modulus of the mean Fourier
    coefficient over the mean modulus. rPCI is the highest PCI minus the first; NNEI is one minus
    the first.

    Parameters
    ----------
    epochs : array, shape (n_trials, n_channels, n_samples)
        In any unit. At least two trials. Not changed.
    sfreq : float
        Sampling rate in Hz.
    tmin : float
        Time of the first sample, in seconds from the stimulus.
    window : (float, float)
        In seconds from the stimulus.
    fmax : float
        The highest frequency, in Hz.
    denominator : "mean" or "rms"
        "rms" is the variant in the paper's supplement.
    run_length : int
        How many successive trials share their background, as the flashes of a train do.
        It changes only the errors and chance levels.

    Returns
    -------
    PhaseClustering
        With `rpci`, `nnei` and `pci`, which have no unit, and their errors and chance levels.

    Raises
    ------
    monitor.InputError
        For a wrong argument, NaN in the window, or data that cannot support the measure.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(100, 32, 200))
    >>> result = phase_clustering(noise, sfreq=1000, tmin=0)
    >>> round(result.rpci_chance, 2), round(result.nnei_chance, 2)
    (0.07, 0.9)
    """
    data = checked_epochs(epochs, 2, run_length)
    first, stop = checked_window(window, sfreq, tmin, data.shape[2], 3)
    if denominator not in ("mean", "rms"):
        raise InputError(f"denominator must be 'mean' or 'rms'; got {denominator!r}.")
    if not fmax > 0:
        raise InputError(f"fmax must be a positive frequency in Hz; got {fmax}.")
    length = stop - first
    count = math.floor(min(fmax * length / sfreq + 0.25, (length - 1) // 2))
    if count < 1:
        raise NotMeasurableError(
            f"fmax {fmax:g} Hz is below the window's first frequency, {sfreq / length:g} Hz"
        )
    parts = coefficients(data, first, stop, count)
    freqs = np.arange(1, count + 1) * sfreq / length
    return PhaseClustering(parts, freqs, denominator == "rms", run_length)


def _indices(pci: NDArray) -> tuple[NDArray, NDArray]:
    """Reduce PCI of shape (n_channels, ..., n_frequencies) to rPCI and NNEI."""
    return (pci.max(axis=-1) - pci[..., 0]).mean(axis=0), 1 - pci[..., 0].mean(axis=0)


@kernel
def _add_up(parts: NDArray[np.float32], rms: bool, sums: NDArray[np.float64]) -> None:
    """Add up real parts, imaginary parts, and moduli (or their squares) over trials."""
    real, imaginary, size = sums[0], sums[1], sums[2]
    for trial in range(parts.shape[1]):
        for index in range(parts.shape[2]):
            x, y = np.float64(parts[0, trial, index]), np.float64(parts[1, trial, index])
            real[index] += x
            imaginary[index] += y
            size[index] += x * x + y * y if rms else np.sqrt(x * x + y * y)
