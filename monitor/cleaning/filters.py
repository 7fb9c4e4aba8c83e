"""Filters that run backward in time, so that an artifact's ringing lands before the stimulus."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from monitor.cleaning.mains import HUM_FIT_S, hum_model
from monitor.core.schedule import Cleaning

_NOTCH_HALF_WIDTH_HZ = 2.0


def filter_backward(data: NDArray[np.float64], sfreq: float, settings: Cleaning) -> NDArray:
    """Smooth, notch and low-pass each row. A filter that would reach Nyquist is left out.

    No output sample depends on an earlier input sample, but for the last quarter of a second.
    """
    mains = tuple(hz for hz in settings.mains_hz if hz + _NOTCH_HALF_WIDTH_HZ < sfreq / 2)
    backward = data[:, ::-1]
    # The notch would take a while to settle on hum that starts abruptly. Taking out a steady
    # sine, which the notch removes anyway, lets it start settled.
    n_fitted = min(backward.shape[1], round(HUM_FIT_S * sfreq))
    fit, waves = hum_model(mains, sfreq, n_fitted, backward.shape[1])
    backward = backward - backward[:, :n_fitted] @ fit @ waves
    n_points = round((settings.smooth_s or 0) * sfreq)
    if n_points > 1:
        backward = signal.lfilter(np.full(n_points, 1 / n_points), [1.0], backward)
    sections = _sections(mains, settings.lowpass_hz, sfreq)
    return (signal.sosfilt(sections, backward) if len(sections) else backward)[:, ::-1]


@lru_cache(maxsize=8)
def _sections(mains: tuple[float, ...], lowpass_hz: float, sfreq: float) -> NDArray[np.float64]:
    sections = [np.empty((0, 6))]
    for hz in mains:
        # Butterworth's zero lies at the geometric mean of its edges, after warping.
        upper = hz + _NOTCH_HALF_WIDTH_HZ
        warped = np.tan(np.pi * hz / sfreq) ** 2 / np.tan(np.pi * upper / sfreq)
        edges = np.arctan(warped) * sfreq / np.pi, upper
        sections.append(signal.butter(2, edges, "bandstop", fs=sfreq, output="sos"))
    if lowpass_hz < sfreq / 2:
        sections.append(signal.butter(2, lowpass_hz, fs=sfreq, output="sos"))
    return np.vstack(sections)
