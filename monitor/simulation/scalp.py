"""A virtual patient under a TMS coil: scalp EEG with a mu rhythm, and one muscle of the hand.

It is a caricature, for trying the daemon. No figure in it comes from a person.
"""

from collections import deque
from functools import cache

import numpy as np
from numpy.typing import NDArray

SFREQ = 2000.0
THRESHOLD_PERCENT = 42.0  # At which half of the responses pass 50 µV.
_ROWS = (  # From front to back, and each from left to right.
    ("Fp1", "Fp2"),
    ("F7", "F3", "Fz", "F4", "F8"),
    ("FC5", "FC1", "FC2", "FC6"),
    ("T7", "C3", "Cz", "C4", "T8"),
    ("CP5", "CP1", "CP2", "CP6"),
    ("P7", "P3", "Pz", "P4", "P8"),
    ("O1", "O2"),
)
_PLACES = {
    name: complex(place - (len(row) - 1) / 2, 0.6 * (3 - depth))
    for depth, row in enumerate(_ROWS)
    for place, name in enumerate(row)
}
_N_LOOP = 2**17  # Then the background repeats, after 66 s.
_N_RESPONSE = round(0.5 * SFREQ)
_WAVES = (  # Of the evoked potential: seconds, µV at threshold, and where.
    (0.030, 8, "C3"),
    (0.046, -7, "FC2"),
    (0.063, 7, "CP1"),
    (0.105, -12, "FC1"),
    (0.190, 10, "Cz"),
    (0.285, -4, "C3"),
)
_LARGEST_UV, _SLOPE_PERCENT = 3000.0, 2.5
_TENSE_EVERY_S, _TENSE_S = 20.0, 1.5  # The search wants to see the muscle work.
_LATENCY_S = 0.004  # Of the amplifier; a pulse is known before its sample is made.
_MOST_S = 30.0  # After a longer stall the rest is lost, as an amplifier's would be.


def _around(centre: str, width: float) -> NDArray[np.float64]:
    return np.exp(-((np.abs(np.array([*_PLACES.values()]) - _PLACES[centre]) / width) ** 2))


@cache
def _background() -> tuple[NDArray[np.float32], NDArray[np.complex128]]:
    """Give the EEG at rest as (samples, channels), and the mu rhythm in it."""
    from scipy import fft

    rng, hz = np.random.default_rng(0), fft.rfftfreq(_N_LOOP, 1 / SFREQ)

    def coloured(shape: NDArray[np.float64], *rows: int) -> NDArray[np.complex128]:
        return np.asarray(shape * np.exp(2j * np.pi * rng.random((*rows, len(hz)))))

    mu = fft.ifft(coloured(1 / (1 + ((hz - 10.4) / 0.6) ** 2)), _N_LOOP)
    mu *= 7 / mu.real.std()
    slow = fft.irfft(coloured((hz > 0.5) / (hz + 2) ** 0.8, len(_PLACES)).astype(np.complex64))
    spread = np.array([_around(name, 0.7) for name in _PLACES], np.float32)
    eeg = slow.T @ spread
    return (5 * eeg / eeg.std() + np.outer(mu.real, _around("C3", 0.7))).astype(np.float32), mu


class LiveScalp:
    """Times are seconds on any one clock. The last channel shows each pulse's trigger."""

    labels = (*_PLACES, "FDI", "TRIG")
    sfreq = SFREQ

    def __init__(self, start_s: float, seed: int) -> None:
        self._start_s, self._n_samples = start_s, 0
        self._rng = np.random.default_rng([seed, 3])
        self._rest, self._mu = _background()
        self._offsets = self._rng.uniform(-2000, 2000, len(self.labels) - 1)
        self._pulses: deque[tuple[float, float]] = deque()
        self._responses: deque[tuple[int, NDArray[np.float64]]] = deque()

    def stimulate(self, at_s: float, percent: float) -> None:
        """Any thread may call this."""
        self._pulses.append((at_s, percent))

    def record(self, now_s: float) -> tuple[NDArray[np.float64], float]:
        """Give the new samples in µV, as (samples, channels), and the time of the last."""
        stop = max(self._n_samples, int((now_s - _LATENCY_S - self._start_s) * SFREQ))
        first, self._n_samples = max(self._n_samples, stop - int(_MOST_S * SFREQ)), stop
        samples, last_s = np.arange(first, stop), self._start_s + (stop - 1) / SFREQ
        data = np.zeros((len(samples), len(self.labels)))
        data[:, :-2] = self._rest[samples % _N_LOOP]
        is_tense = samples / SFREQ % _TENSE_EVERY_S > _TENSE_EVERY_S - _TENSE_S
        data[:, -2] = self._rng.standard_normal(len(samples)) * np.where(is_tense, 80, 3)
        data[:, :-1] += self._offsets
        while self._pulses and self._pulses[0][0] <= last_s:
            at_s, percent = self._pulses.popleft()
            sample = max(first, int(np.ceil((at_s - self._start_s) * SFREQ)))
            self._responses.append((sample, self._response(sample, percent)))
        while self._responses and self._responses[0][0] + _N_RESPONSE <= first:
            self._responses.popleft()
        for sample, response in self._responses:
            part = response[max(0, first - sample) : max(0, stop - sample)]
            data[max(0, sample - first) :][: len(part)] += part
        return data, last_s

    def _response(self, sample: int, percent: float) -> NDArray[np.float64]:
        times_s, strength = np.arange(_N_RESPONSE) / SFREQ, percent / THRESHOLD_PERCENT
        response = np.zeros((_N_RESPONSE, len(self.labels)))
        # As Desideri found, the cortex answers more strongly at the rhythm's negative peak.
        readiness = np.exp(-0.25 * np.cos(np.angle(self._mu[sample % _N_LOOP])))
        for at_s, size_uv, centre in _WAVES:
            wave = size_uv * strength * np.exp(-(((times_s - at_s) / (0.16 * at_s)) ** 2))
            response[:, :-2] += np.outer(wave * np.sqrt(readiness), _around(centre, 1.3))
        spike = 3000 * strength * np.exp(-times_s / 0.0006) * np.cos(np.pi * times_s * SFREQ)
        response[:, :-1] += np.outer(spike, [*(0.2 + _around("C3", 2.0)), 0.1])
        odds = np.exp((percent - THRESHOLD_PERCENT) / _SLOPE_PERCENT) * 50 / (_LARGEST_UV - 50)
        size_uv = _LARGEST_UV * odds / (1 + odds) * readiness * self._rng.lognormal(0, 0.4)
        turn = (times_s - 0.028) / 0.003
        twitch = -turn * np.exp(-(turn**2))
        response[:, -2] += size_uv * twitch / np.ptp(twitch)
        response[:4, -1] = 1
        return response
