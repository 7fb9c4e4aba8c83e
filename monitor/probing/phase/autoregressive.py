"""The phase estimator of Desideri's thesis (2020), as the baseline for the calibrated one."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_toeplitz
from scipy.signal import filtfilt, firwin, hilbert, lfilter, lfiltic

from monitor.probing.phase.estimator import check_rate_and_band, last_samples

WINDOW_S, FILTER_S, EDGE_S, ORDER_S = 0.5, 0.128, 0.064, 0.030


class AutoregressiveEstimator:
    """Band-pass the last 500 ms, drop the edges, forecast across now, and read the phase.

    The thesis works at 1 kHz, with a filter of order 128 and a Yule-Walker model of order 30.
    At other rates both span the same time. It needs no calibration.
    """

    def __init__(self, sfreq: float, band: tuple[float, float] = (8.0, 12.0)) -> None:
        check_rate_and_band(sfreq, band)
        self.sfreq, self.band = float(sfreq), band
        self.n_samples = round(WINDOW_S * sfreq)
        self._taps = firwin(round(FILTER_S * sfreq) + 1, band, pass_zero=False, fs=sfreq)
        self._edge, self._order = round(EDGE_S * sfreq), round(ORDER_S * sfreq)

    def estimate(self, samples: ArrayLike, ahead_s: float = 0.0) -> complex:
        """Give the rhythm at the last sample, or at the sample nearest to `ahead_s` after it."""
        window, edge = last_samples(samples, self.n_samples), self._edge
        if not np.isfinite(window).all():
            return complex(math.nan, math.nan)
        if not np.ptp(window):
            return 0j
        kept = filtfilt(self._taps, 1.0, window - window.mean())[edge:-edge]
        lags = np.correlate(np.pad(kept, (0, self._order)), kept, "valid")
        model = np.append(1.0, -solve_toeplitz(lags[:-1], lags[1:]))
        n_forecast = 2 * edge + max(0, round(ahead_s * self.sfreq))
        state = lfiltic([1.0], model, kept[::-1])
        forecast, _ = lfilter([1.0], model, np.zeros(n_forecast), zi=state)
        return complex(hilbert(forecast[-2 * edge :])[edge - 1])
