"""Morlet wavelets, evaluated only at the times that are wanted."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Trials
from monitor.core.errors import NotMeasurableError

_HELD_SDS = 2.0  # So much of a wavelet, on each side, must lie within the epoch.


def reach_s(hz: float, cycles: float) -> float:
    """Give how far from its centre a wavelet needs data."""
    return _HELD_SDS * cycles / (2 * np.pi * hz)


def morlet(trials: Trials, hz: float, cycles: float, times_s: NDArray) -> NDArray[np.complex64]:
    """Give coefficients of shape (trials, channels, times), whose angle is 0 at a positive peak."""
    if hz >= 0.4 * trials.sfreq:
        raise NotMeasurableError(
            f"a wavelet at {hz:g} Hz reaches the Nyquist frequency of {trials.sfreq / 2:g} Hz"
        )
    times, needed_s = trials.times, reach_s(hz, cycles) - 1.5 / trials.sfreq
    if times_s[0] - needed_s < times[0] or times_s[-1] + needed_s > times[-1]:
        raise NotMeasurableError(
            f"its wavelets need {times_s[0] - needed_s:.2f} to {times_s[-1] + needed_s:.2f} s, and "
            f"the epochs span {times[0]:.2f} to {times[-1]:.2f} s"
        )
    lags = times[:, None] - times_s
    bell = np.exp(-0.5 * (2 * np.pi * hz * lags / cycles) ** 2)
    bell[bell < 1e-6] = 0  # Denormal numbers are slow.
    waves = bell * np.exp(-2j * np.pi * hz * lags)
    waves -= bell * (waves.sum(axis=0) / bell.sum(axis=0))  # A short wavelet would pass an offset.
    weights = np.ascontiguousarray(waves / bell.sum(axis=0), np.complex64).view(np.float32)
    flat = trials.data.reshape(-1, len(times)) @ weights
    return flat.view(np.complex64).reshape(*trials.data.shape[:2], len(times_s))


def grid(window: tuple[float, float], step: float) -> NDArray[np.float64]:
    """Give the steps from a window's start to its end, both included."""
    return window[0] + step * np.arange(int((window[1] - window[0]) / step + 1e-6) + 1)
