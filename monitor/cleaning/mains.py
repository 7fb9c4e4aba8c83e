"""Mains hum: a model of it, and a test of whether it is locked to the pulses."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Block, Pulse
from monitor.core.numerics.jit import share

HUM_FIT_S = 0.25
_BASELINE_S = (0.24, 0.01)  # Before each pulse.
_BESIDE_HZ = 15.0  # Where the background is read: outside the taper's main lobe.


def hum_model(
    mains_hz: tuple[float, ...], sfreq: float, n_fitted: int, length: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give `fit` and `waves`: `data[:, :n_fitted] @ fit @ waves` is offset and hum for `length`.

    The offset comes first in both. Drift is fitted too, but not carried on.
    """
    usable = tuple(hz for hz in mains_hz if hz + 1 < sfreq / 2)
    waves = _waves(usable, sfreq, 1 << length.bit_length())
    return _fit(usable, sfreq, n_fitted), waves[:, :length]


@lru_cache(maxsize=4)
def _waves(mains_hz: tuple[float, ...], sfreq: float, length: int) -> NDArray[np.float64]:
    angles = 2 * np.pi / sfreq * np.outer(mains_hz, np.arange(length))
    return np.vstack([np.ones(length), np.cos(angles), np.sin(angles)])


@lru_cache(maxsize=8)
def _fit(mains_hz: tuple[float, ...], sfreq: float, length: int) -> NDArray[np.float64]:
    design = np.vstack([_waves(mains_hz, sfreq, length), np.arange(length) / length])
    return np.linalg.pinv(design)[:, :-1].astype(float)


def locked_mains(block: Block, pulses: list[Pulse], mains_hz: tuple[float, ...]) -> list[float]:
    """Give the mains frequencies at which the unfiltered EEG hums in step with the pulses."""
    first, stop = (round(time_s * block.sfreq) for time_s in _BASELINE_S)
    first = min(first, int(np.median([pulse.sample for pulse in pulses])))
    length, usable = first - stop, [hz for hz in mains_hz if hz < block.sfreq / 2]
    pulses = [p for p in pulses if first <= p.sample <= block.stretches[p.stretch].shape[1] + stop]
    if length < 0.1 * block.sfreq or not pulses or not usable:
        return []
    freqs = [each for hz in usable for each in (hz, hz - _BESIDE_HZ)]
    angles = 2 * np.pi / block.sfreq * np.outer(np.arange(length), freqs)
    waves = (np.hanning(length)[:, None] * np.exp(-1j * angles)).astype(np.complex64)
    spectra = np.empty((len(pulses), len(block.channels), len(freqs)), np.complex64)

    def transform(top: int, bottom: int) -> None:
        for pulse, out in zip(pulses[top:bottom], spectra[top:bottom], strict=True):
            piece = block.stretches[pulse.stretch][:, pulse.sample - first : pulse.sample - stop]
            with np.errstate(invalid="ignore"):
                means = piece.mean(axis=1, keepdims=True)
                piece = piece - means
            piece[~np.isfinite(means[:, 0])] = 0
            np.matmul(piece, waves.view(np.float32), out=out.view(np.float32))

    share(transform, len(pulses), len(pulses) * len(block.channels) * length)
    locked = []
    for index, hz in enumerate(usable):
        hum, beside = spectra[..., 2 * index], spectra[..., 2 * index + 1]
        size = np.abs(hum).mean(axis=0)
        stands_out = size > 1.5 * np.abs(beside).mean(axis=0)
        agreement = np.abs(hum.mean(axis=0))[stands_out] / size[stands_out]
        # Random phases pass the second test once in a thousand blocks (Rayleigh).
        if np.any((agreement > 0.5) & (len(hum) * agreement**2 > 7)):
            locked.append(hz)
    return locked
