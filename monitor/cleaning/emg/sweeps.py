"""Filter sweeps of EMG, and tell which are tense or unusable. The threshold search does too."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from monitor.core.settings.emg import Emg

_ARTIFACT_S = (-0.002, 0.008)  # A hand's response starts no sooner than 15 ms.
_CLEAR_S = 0.005  # Before the pulse, for a marker that is a little late.
_HUM_FIT_S = 0.3
_HARMONICS = 5
_STUCK_S = 0.002  # A peak that stands still this long is clipped.
_CLIPPED_V = 1e-3  # No amplifier's range is smaller.


def clean_sweeps(
    sweeps: NDArray[np.floating], sfreq: float, tmin: float, settings: Emg
) -> tuple[NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
    """Give the filtered sweeps, which of them were tense, and which are unusable.

    `sweeps` is in volts, of shape (trials, samples), and starts `settings.quiet_s` before the
    pulse or sooner. An unusable sweep has missing samples, is flat, or is clipped.
    """
    data = np.array(sweeps, float)
    times = (np.arange(data.shape[1]) - round(-tmin * sfreq)) / sfreq
    missing = ~np.isfinite(data).all(axis=1)
    data[missing] = 0
    before = (times >= -settings.quiet_s) & (times < -_CLEAR_S)
    data -= np.median(data[:, before], axis=1, keepdims=True)
    after = data[:, times > _ARTIFACT_S[1]]
    flat = (np.ptp(data[:, before], axis=1) == 0) | (np.ptp(after, axis=1) == 0)
    unusable = missing | flat | are_clipped(after, sfreq)
    data -= _hum(data, times, sfreq, settings.mains_hz)
    # Judged before the response is filtered, since a large one would spread back in time.
    tense = np.ptp(_band_pass(data[:, before], sfreq, settings), axis=1) > 1e-6 * settings.tense_uv
    if settings.band_hz:
        first, last = np.searchsorted(times, _ARTIFACT_S)
        data[:, first : last + 1] = np.linspace(data[:, first], data[:, last], last + 1 - first).T
    return _band_pass(data, sfreq, settings), tense & ~unusable, unusable


def are_clipped(data: NDArray[np.float64], sfreq: float) -> NDArray[np.bool_]:
    ends = np.stack([data.min(axis=1), data.max(axis=1)])[..., None]
    stuck = ((data == ends) & (np.abs(ends) > _CLIPPED_V)).sum(axis=2)
    return (stuck >= max(4, _STUCK_S * sfreq / 2)).any(axis=0)


def _hum(
    data: NDArray[np.float64], times: NDArray, sfreq: float, mains_hz: tuple[float, ...]
) -> NDArray[np.float64]:
    """Fit the hum before the pulse and carry it on. A notch would ring with the response."""
    freqs = {hz * k for hz in mains_hz for k in range(1, _HARMONICS + 1) if hz * k < 0.45 * sfreq}
    fitted = (times >= -_HUM_FIT_S) & (times < -_CLEAR_S)
    if not freqs or fitted.sum() < sfreq / 10:  # Less could not tell 50 from 60 Hz.
        return np.zeros_like(data)
    angles = 2 * np.pi * np.outer(sorted(freqs), times)
    waves = np.vstack([np.cos(angles), np.sin(angles)])
    design = np.vstack([waves, np.ones(len(times)), times])[:, fitted]
    return (data[:, fitted] @ np.linalg.pinv(design))[:, :-2] @ waves


def _band_pass(data: NDArray[np.float64], sfreq: float, settings: Emg) -> NDArray[np.float64]:
    """Filter forward only, as an EMG amplifier does, so that nothing precedes a response."""
    from scipy import signal

    if not settings.band_hz:
        return data
    start = data[:, : max(1, round(0.01 * sfreq))].mean(axis=1, keepdims=True)
    return signal.sosfilt(_sections(sfreq, *settings.band_hz), data - start)


@cache
def _sections(sfreq: float, low_hz: float, high_hz: float) -> NDArray[np.float64]:
    from scipy import signal

    sections = [signal.butter(1, low_hz, "highpass", fs=sfreq, output="sos")]
    if high_hz < 0.45 * sfreq:
        sections.append(signal.butter(2, high_hz, fs=sfreq, output="sos"))
    return np.vstack(sections)
