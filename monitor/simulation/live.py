"""The virtual patient in real time: EEG that flows on, and answers each pulse as it comes."""

from collections import deque
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from monitor.simulation.cortex import CONTACTS, Cortex
from monitor.simulation.patient import SFREQ, VirtualPatient

# Stronger than a usual pulse. Else the simulated site's 16 trials show no response on quiet days.
_KICK = 2.0
_DAYS = 365  # Then the life repeats.
_LATENCY_S = 0.02  # Of the amplifier; a pulse is known before its sample is made.
_MOST_S = 30.0  # After a longer stall the rest is lost, as an amplifier's would be.


class LivePatient:
    """Times are seconds on any one clock. The last channel shows each pulse's trigger."""

    labels = (*CONTACTS, "TRIG")
    sfreq = SFREQ

    def __init__(self, start_s: float, start: datetime, seed: int) -> None:
        self._start_s, self._start, self._n_samples = start_s, start, 0
        self._rng = np.random.default_rng([seed, 2])
        self._life, self._cortex = VirtualPatient(start, _DAYS, seed), Cortex(SFREQ, self._rng)
        self._offsets, self._hums, self._artifacts = self._rng.uniform(
            [[-5e-3], [1e-5], [1e-3]], [[5e-3], [8e-5], [3e-3]], (3, len(CONTACTS))
        )
        self._pulses_s: deque[float] = deque()

    def stimulate(self, at_s: float) -> None:
        """Any thread may call this."""
        self._pulses_s.append(at_s)

    def record(self, now_s: float) -> tuple[NDArray[np.float64], float]:
        """Give the new samples in µV, as (samples, channels), and the time of the last."""
        stop = max(self._n_samples, int((now_s - _LATENCY_S - self._start_s) * SFREQ))
        first, self._n_samples = max(self._n_samples, stop - int(_MOST_S * SFREQ)), stop
        pulses, last_s = np.zeros(stop - first), self._start_s + (stop - 1) / SFREQ
        if first == stop:
            return np.empty((0, len(self.labels))), last_s
        while self._pulses_s and self._pulses_s[0] <= last_s:
            pulses[max(0, round((self._pulses_s.popleft() - self._start_s) * SFREQ) - first)] = 1
        times_s = np.arange(first, stop) / SFREQ
        when = self._start + timedelta(seconds=times_s[0] % (86400 * _DAYS))
        kicks = _KICK * pulses * self._rng.lognormal(0, 0.15)
        volts = self._cortex.advance(kicks, self._life.excitability(when), sleep=0.0).T
        volts += self._offsets + np.outer(np.sin(2 * np.pi * 50.01 * times_s), self._hums)
        return np.column_stack([1e6 * (volts + np.outer(pulses, self._artifacts)), pulses]), last_s
