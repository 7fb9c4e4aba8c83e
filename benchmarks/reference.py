"""The core features in plain vectorised NumPy and SciPy, in float64.

This is the baseline of the benchmarks and the reference of the tests. It shares no code with
`monitor`.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

Pair = tuple[float, float]


def _samples(window: Pair, sfreq: float, tmin: float) -> slice:
    first = round(-tmin * sfreq) + round(window[0] * sfreq)
    return slice(first, first + round((window[1] - window[0]) * sfreq))


def phase_clustering(
    epochs: NDArray,
    sfreq: float,
    tmin: float,
    window: Pair = (0.015, 0.115),
    fmax: float = 70.0,
    denominator: str = "mean",
) -> tuple[float, float, NDArray]:
    """Give rPCI, NNEI and PCI."""
    cut = epochs[..., _samples(window, sfreq, tmin)].astype(float)
    n = cut.shape[-1]
    count = min(int(fmax * n / sfreq + 0.25), (n - 1) // 2)
    lines, _ = np.linalg.qr(np.vander(np.arange(n), 2))  # Far quicker than `signal.detrend`.
    cut -= cut @ lines @ lines.T
    cut *= np.hamming(n)
    spectra = fft.rfft(cut)[..., 1 : count + 1]
    size = np.abs(spectra)
    scale = size.mean(axis=0) if denominator == "mean" else np.sqrt((size**2).mean(axis=0))
    pci = np.abs(spectra.mean(axis=0)) / scale
    return (pci.max(axis=1) - pci[:, 0]).mean(), (1 - pci[:, 0]).mean(), pci


def phase_variance(
    epochs: NDArray, sfreq: float, tmin: float, band: Pair = (10, 20), window: Pair = (0.005, 0.1)
) -> tuple[float, NDArray]:
    """Give the mean phase variance, and each channel's."""
    sos = signal.butter(2, band, "bandpass", fs=sfreq, output="sos")
    analytic = signal.hilbert(signal.sosfiltfilt(sos, epochs.astype(float)))
    phase = np.unwrap(np.angle(analytic[..., _samples(window, sfreq, tmin)]))
    per_channel = (phase - phase[..., :1]).var(axis=0).mean(axis=-1)
    return per_channel.mean(), per_channel


def coherence(
    epochs: NDArray, sfreq: float, tmin: float, band: Pair = (8, 12), window: Pair = (0, 2)
) -> tuple[float, NDArray]:
    """Give the mean coherence, and its matrix."""
    n_taps, beta = signal.kaiserord(40, min(2, band[0]) / (sfreq / 2))
    taps = signal.firwin(n_taps | 1, band, window=("kaiser", beta), pass_zero=False, fs=sfreq)
    centred = epochs - epochs.mean(axis=-1, keepdims=True, dtype=float)
    # Convolve only the samples that reach the window.
    wanted, reach = _samples(window, sfreq, tmin), len(taps) // 2
    first = max(0, wanted.start - reach)
    cut = centred[..., first : wanted.stop + reach]
    filtered = signal.fftconvolve(cut, taps[None, None], "same", axes=-1)
    scores = filtered[..., wanted.start - first : wanted.stop - first].transpose(2, 1, 0).copy()
    scores -= scores.mean(axis=-1, keepdims=True)
    scores /= np.linalg.norm(scores, axis=-1, keepdims=True)
    matrix = np.abs(scores @ scores.transpose(0, 2, 1)).mean(axis=0)
    return matrix[np.triu_indices(len(matrix), 1)].mean(), matrix
