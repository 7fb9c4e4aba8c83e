"""Resting EEG with a rhythm that waxes, wanes and slips, on a 1/f background."""

import numpy as np
from numpy.typing import NDArray

_WIDTH_HZ = 0.7  # Half of the peak's width at half its height.
_BACKGROUND_V2_HZ = 0.5e-12  # At 10 Hz, as in a Laplacian of scalp EEG.
_FLOOR = 0.05  # The amplifier's white noise, as a share of that.


def resting_signal(
    seconds: float, sfreq: float, *, peak_hz: float = 10.5, snr_db: float = 12.0, seed: int = 0
) -> NDArray[np.float64]:
    """Give one signal in volts. `snr_db` is the rhythm's density at its peak over the 1/f's."""
    count = round(seconds * sfreq)
    freqs = np.fft.rfftfreq(count, 1 / sfreq)
    rhythm = 10 ** (snr_db / 10) * 10 / peak_hz / (1 + ((freqs - peak_hz) / _WIDTH_HZ) ** 2)
    density = _BACKGROUND_V2_HZ * (10 / np.maximum(freqs, 0.5) + _FLOOR + rhythm)
    # Drawn by frequency, so that a seed gives the same rhythm at every sampling rate.
    draws = np.random.default_rng(seed).standard_normal((len(freqs), 2)) @ np.array([1, 1j])
    return np.fft.irfft(draws * np.sqrt(density * sfreq * count / 4), count)
