"""The best causal linear filter from recent samples to the true phase, given a spectrum.

It is what a regression on the rest recording tends to. Going by way of the spectrum lets one
calibration serve every sampling rate and every delay, and lets the filter allow for disturbances
that the rest recording did not have.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matmul_toeplitz, solve_toeplitz

from monitor.core.rhythm import band_taps
from monitor.probing.phase.spectrum import FREQS, TOP_HZ

WINDOW_S = 0.75
_GRID_S = 16  # Far longer than any lag, so that covariances do not wrap around.
_MAINS_HZ = (50, 60, 100, 120, 150, 180)


def _expected(
    spectrum: NDArray[np.float64], background: float, freqs: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Give the spectrum to design for: the person's, with what a live signal may add to it.

    An export is often filtered. A filter that trusted its empty bands would score well on it,
    and amplify drift, hum and noise at the bedside.
    """
    background = max(background, 1e-4 * spectrum[FREQS >= 2].max())
    beyond = np.median(spectrum[FREQS >= TOP_HZ - 10])
    power = np.maximum(np.interp(freqs, FREQS, spectrum, right=beyond), 0.03 * background)
    power = np.maximum(power, background / np.maximum(freqs / 2, 0.1) ** 4)
    for mains in _MAINS_HZ:
        power[np.abs(freqs - mains) <= 0.15] += 1e3 * background
    return np.asarray(power / background)


def _solve(covariance: NDArray[np.float64], columns: NDArray[np.float64]) -> NDArray[np.float64]:
    """Do as `solve_toeplitz`, with one recursion for all columns (Gohberg and Semencul).

    One for each would hold up the daemon for a second at 5 kHz.
    """
    unit = np.eye(1, len(covariance))[0]
    first = solve_toeplitz(covariance, unit)

    def square(edge: NDArray[np.float64]) -> NDArray[np.float64]:
        corner = unit * edge[0]
        return np.asarray(matmul_toeplitz((edge, corner), matmul_toeplitz((corner, edge), columns)))

    return np.asarray((square(first) - square(np.append(0.0, first[:0:-1]))) / first[0])


def design(
    spectrum: NDArray[np.float64],
    background: float,
    sfreq: float,
    band: tuple[float, float],
    aheads_s: Sequence[float] = (0.0,),
) -> NDArray[np.complex128]:
    """Give weights of shape (aheads, samples), for the last WINDOW_S with the oldest first."""
    n_samples, n_fft = round(WINDOW_S * sfreq), round(_GRID_S * sfreq)
    freqs = np.fft.rfftfreq(n_fft, 1 / sfreq).astype(np.float64)
    power = _expected(spectrum, background, freqs)
    covariance = np.fft.irfft(power, n_fft)[:n_samples]
    rhythm = 2 * power * np.abs(np.fft.rfft(band_taps(sfreq, band), n_fft)) ** 2
    advanced = rhythm * np.exp(2j * np.pi * np.outer(aheads_s, freqs))
    cross = np.fft.ifft(advanced, n_fft)[:, :n_samples].T
    trend = np.vander(np.linspace(-1, 1, n_samples), 2)
    solved = _solve(covariance, np.hstack([trend, cross.real, cross.imag]))
    for_trend, real, imaginary = np.split(solved, [2, 2 + len(aheads_s)], axis=1)
    weights = real + 1j * imaginary
    # The best of the filters that give exactly nothing for an offset or a slope.
    weights -= for_trend @ np.linalg.solve(trend.T @ for_trend, trend.T @ weights)
    # A forecast shrinks as it grows unsure. Scaled back, one amplitude gate serves every delay.
    variances = np.sum(weights.conj() * matmul_toeplitz(covariance, weights), axis=0).real
    return np.asarray((weights * np.sqrt(variances[0] / variances)).T[:, ::-1])
