"""A virtual patient: a hidden excitability shapes both the EEG and the chance of an attack."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from monitor.core.settings.schedule import Stimulus
from monitor.simulation.cortex import CONTACTS, Cortex

SFREQ = 500.0
_LEAD_S = 2.0  # Recorded before the first pulse and after the last.
_MARKER_LAG_SAMPLES = (2, 5)


@dataclass(frozen=True)
class Capture:
    """What an amplifier would have recorded during one block."""

    start: datetime
    sfreq: float
    channels: tuple[str, ...]
    volts: NDArray[np.float64]
    markers_s: NDArray[np.float64]


class VirtualPatient:
    """Some days of one simulated life, the same for the same seed.

    The time of day is that of `start`, which should be a local midnight.
    """

    def __init__(self, start: datetime, days: int, seed: int) -> None:
        self._start, self._seed = start, seed
        rng = np.random.default_rng([seed, 0])
        hours = np.arange(24 * days)
        cycle = np.sin(2 * np.pi * (hours / (24 * rng.uniform(4.5, 7)) + rng.random()))
        kept = np.exp(-1 / 12)
        wander = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(hours)))
        self._excitability = 1.1 * cycle + 0.6 * wander
        hazard = 0.015 * np.exp(1.5 * self._excitability)
        struck = hours[rng.random(len(hours)) < 1 - np.exp(-hazard)]
        minutes = 60 * struck + rng.integers(60, size=len(struck))
        self.attacks = [start + timedelta(minutes=int(minute)) for minute in minutes]
        # About once a fortnight, the equipment is off for most of a day.
        lost = rng.uniform(72, max(72, 24 * days - 48), days // 14)
        self._outages = [(first, first + rng.uniform(14, 30)) for first in lost]

    def excitability(self, when: datetime) -> float:
        """Give the hidden state, which no part of the pipeline ever sees."""
        return float(self._excitability[int(self._hours(when))])

    def probe(self, when: datetime, stimulus: Stimulus) -> Capture | None:
        """Give a block of pulses and record it; None during an outage."""
        hours = self._hours(when)
        if any(first <= hours < last for first, last in self._outages):
            return None
        rng = np.random.default_rng([self._seed, 1, round(3600 * hours)])
        gaps = stimulus.interval_s + stimulus.jitter_s * rng.random(stimulus.count)
        pulses = np.round((_LEAD_S + np.cumsum(gaps) - gaps[0]) * SFREQ).astype(int)
        kicks = np.zeros(pulses[-1] + round(_LEAD_S * SFREQ))
        if rng.random() > 0.02:  # Else the stimulating lead is off, and nothing responds.
            kicks[pulses] = rng.lognormal(0, 0.15, len(pulses))
        asleep = hours % 24 < 7 or hours % 24 >= 23
        sleep = rng.uniform(0.5, 1) if asleep else 0.0
        volts = Cortex(SFREQ, rng).advance(kicks, self.excitability(when), sleep)
        _add_nuisances(volts, pulses, asleep, rng)
        markers = pulses + rng.integers(*_MARKER_LAG_SAMPLES, len(pulses))
        return Capture(when, SFREQ, CONTACTS, volts, markers / SFREQ)

    def _hours(self, when: datetime) -> float:
        return (when - self._start) / timedelta(hours=1)


def _add_nuisances(
    volts: NDArray[np.float64], pulses: NDArray, asleep: bool, rng: np.random.Generator
) -> None:
    """Add offsets, hum, pulse artifacts, movements, and now and then a loose contact."""
    n_contacts, n_samples = volts.shape
    times = np.arange(n_samples) / SFREQ
    hum = np.sin(2 * np.pi * (rng.normal(50, 0.02) * times + rng.random()))
    volts += rng.normal(0, 5e-3, (n_contacts, 1)) + rng.uniform(1e-5, 8e-5, (n_contacts, 1)) * hum
    volts[:, pulses] += rng.uniform(1e-3, 3e-3, (n_contacts, 1))
    jolt = np.hanning(round(0.3 * SFREQ))
    for first in rng.integers(n_samples - len(jolt), size=rng.poisson(1 if asleep else 5)):
        volts[:, first : first + len(jolt)] += rng.normal(0, 4e-4, (n_contacts, 1)) * jolt
    if rng.random() < 0.03:
        volts[rng.integers(n_contacts)] += rng.normal(0, 5e-4, n_samples)
