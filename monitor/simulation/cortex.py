"""A patch of cortex under one depth electrode, as noise-driven oscillators.

Each oscillator stands for a loop of excitatory and inhibitory cells near its resting point.
Excitability weakens the damping, so that pulses ring longer, and recruits the fast loop.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

CONTACTS = tuple(f"LH{number}" for number in range(1, 8))

# A source lies nearer to some contacts than to others, so it survives a bipolar montage.
_PLACES = np.arange(len(CONTACTS))
_RESPONSE_GAIN = np.cos(1.1 * _PLACES) * np.exp(-_PLACES / 10)
_ALPHA_GAIN = np.sin(1.3 * _PLACES + 0.5)


def cortical_eeg(
    kicks: NDArray[np.float64],
    sfreq: float,
    excitability: float,
    sleep: float,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """Give the contacts' potentials in volts, as (contacts, samples).

    Parameters
    ----------
    kicks : ndarray, shape (n_samples,)
        The strength of the pulse at each sample; 1 for a usual one, else 0.
    excitability : float
        In standard deviations from the patient's usual level.
    sleep : float
        From 0 (awake) to 1 (deep sleep).
    """

    def loop(drive: NDArray, hz: float, decay_s: float) -> NDArray:
        """Give a loop's answer, in which a unit kick rings with unit amplitude."""
        radius, angle = np.exp(-1 / (decay_s * sfreq)), 2 * np.pi * hz / sfreq
        return signal.lfilter(
            [0, radius * np.sin(angle)], [1, -2 * radius * np.cos(angle), radius**2], drive
        )

    def noise(*shape: int) -> NDArray:
        return rng.standard_normal((*shape, len(kicks)), np.float32) / np.sqrt(sfreq)

    gain = np.exp(0.3 * excitability)
    local = noise(len(CONTACTS))
    pulses = np.outer(_RESPONSE_GAIN, kicks)
    slow = signal.lfilter([1], [1, -np.exp(-1 / (0.05 * sfreq))], local) * (150 + 120 * sleep)
    alpha = loop(noise(), 10, 0.15) * 60 * gain * (1 - 0.4 * sleep)
    beta = loop(60 * local + 50 * np.sqrt(gain) * pulses, 14 - sleep, 0.06 * np.sqrt(gain))
    gamma = loop(35 * gain * pulses, 40, 0.05 * np.sqrt(gain))
    wave = loop(100 * (1 + 0.5 * sleep) * pulses, 3, 0.12)
    return 1e-6 * (slow + np.outer(_ALPHA_GAIN, alpha) + beta + gamma + wave)
