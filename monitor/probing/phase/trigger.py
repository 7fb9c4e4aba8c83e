"""Find the moment at which a command makes a pulse land on a phase of the rhythm.

This only says when. Whatever is doubtful holds the pulse, and the gate has the last word.
"""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.clock import Clock
from monitor.core.settings.phase import Phasing
from monitor.probing.phase.estimator import PhaseEstimator
from monitor.probing.watch import Watch

LONGEST_FORECAST_S = 0.1
_SLACK_S = 0.0015  # A command that would be later than this waits for another cycle.
_PAST_S = 0.001  # A moment that a new sample puts this far back is still taken.
_COMMIT_S = 0.0005  # This close to the moment, no newer sample is waited for.
_NEAR_S, _LAST_LOOK_S = 0.015, 0.0007
_HELD_S = 0.01  # Between looks while a gate is shut.
_CLEAN_S = 0.4
_FLAT_UV = 1e-3
_MAINS_HZ = (50, 60)
_SLIP_S = 0.005  # Between a sample's stamp and its place in the count.


@dataclass(frozen=True)
class Rhythm:
    """A patient's calibration, as it applies to one stream."""

    estimator: PhaseEstimator
    channels: Sequence[int]
    weights: NDArray[np.float64]  # They turn those channels' µV into the estimator's signal.
    delay_s: float  # From a command to its pulse, on the clock of the stream's stamps.


class Moment(NamedTuple):
    command_s: float
    sample: int  # At which the pulse lands.
    newest_s: float  # When the last sample that went into it was recorded.


class Trigger:
    def __init__(self, rhythm: Rhythm, settings: Phasing, watch: Watch, clock: Clock) -> None:
        self._rhythm, self._settings, self._watch, self._clock = rhythm, settings, watch, clock
        self._feed, self._sfreq = watch.feed, watch.feed.layout.sfreq
        times_s = np.arange(round(_CLEAN_S * self._sfreq)) / self._sfreq
        hum = [2 * np.pi * hz * times_s for hz in _MAINS_HZ if hz < self._sfreq / 2]
        shapes = [np.ones(len(times_s)), times_s, *map(np.cos, hum), *map(np.sin, hum)]
        self._harmless = np.linalg.qr(np.column_stack(shapes))[0]  # Offset, drift and hum.
        self._n_kept = max(rhythm.estimator.n_samples, len(times_s))
        self._recent = np.empty((0, len(rhythm.channels)))
        self._n_seen = 0
        self._holds: Counter[str] = Counter()

    def seek(self, phase_deg: float, until_s: float) -> Moment | None:
        """Return at the moment for the command, or with None at about `until_s`."""
        clock, rhythm, origin_s = self._clock, self._rhythm, self._feed.origin_s()
        estimator, period_s = rhythm.estimator, 1 / rhythm.estimator.peak_hz
        while clock.uptime() < until_s:
            self._watch.take()
            hold = self._look(origin_s)
            now_s, newest_s = clock.uptime(), origin_s + (self._n_seen - 1) / self._sfreq
            if not hold and now_s - newest_s > self._settings.max_age_s:
                hold = "samples came later than phase.max_age_s"
            if not hold:
                ahead_s = now_s + rhythm.delay_s - newest_s
                state = estimator.estimate(self._recent @ rhythm.weights, ahead_s)
                if not abs(state) >= self._settings.amplitude_ratio * estimator.amplitude_gate:
                    hold = "the rhythm was too weak"
            if hold:
                self._holds[hold] += 1
                clock.sleep(_HELD_S)
                continue
            turns = phase_deg / 360 - cmath.phase(state) / math.tau
            wait_s = (turns * period_s + _PAST_S) % period_s - _PAST_S
            if wait_s > _NEAR_S:
                clock.sleep(min(wait_s - _NEAR_S / 2, until_s - now_s))
            elif wait_s > _COMMIT_S:
                # Spinning here would keep the processor from the threads that receive the samples.
                clock.sleep(max(now_s + wait_s - _LAST_LOOK_S - clock.uptime(), _COMMIT_S / 5))
            else:
                clock.sleep_until(now_s + wait_s)
                if (late_s := clock.uptime() - now_s - wait_s) <= _SLACK_S:
                    landing_s = now_s + wait_s + late_s + rhythm.delay_s
                    sample = round((landing_s - origin_s) * self._sfreq)
                    return Moment(now_s + wait_s, sample, newest_s)
                self._holds["the computer was too slow"] += 1
        return None

    def obstacle(self) -> str:
        """Say what held the pulses most often."""
        if not self._holds:
            return "Nothing held them, so the time is too short"
        ((hold, count),) = self._holds.most_common(1)
        return f"In {100 * count / self._holds.total():.0f} % of the waiting, {hold}"

    def _look(self, origin_s: float) -> str | None:
        """Take in the new samples, and say what is wrong with the newest ones."""
        feed = self._feed
        if feed.n_samples > self._n_seen:
            first = max(self._n_seen, feed.n_samples - self._n_kept)
            new = feed.between(first, feed.n_samples, self._rhythm.channels)
            joined = self._recent[:0] if new is None else np.concatenate([self._recent, new])
            self._recent, self._n_seen = joined[-self._n_kept :], feed.n_samples
        slip_s = feed.last_stamp_s - origin_s - (feed.n_samples - 1) / self._sfreq
        is_whole = len(self._recent) == self._n_kept and np.isfinite(self._recent.sum())
        if not is_whole or abs(slip_s) > _SLIP_S:
            return "samples were missing, or unevenly stamped"
        piece = self._recent[-len(self._harmless) :]
        rest = piece.T - (piece.T @ self._harmless) @ self._harmless.T
        if (peaks_uv := rest.max(axis=1)).min() < _FLAT_UV:
            return f"{self._label(peaks_uv.argmin())} was flat"
        # What they share cancels in the Laplacian, and its size depends on the reference.
        rest -= rest.mean(axis=0) if len(rest) > 1 else 0
        if (peaks_uv := np.abs(rest).max(axis=1)).max() > self._settings.artifact_uv:
            return f"{self._label(peaks_uv.argmax())} passed phase.artifact_uv"
        return None

    def _label(self, index: int | np.intp) -> str:
        return self._feed.layout.labels[self._rhythm.channels[int(index)]]
