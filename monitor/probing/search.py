"""Search for the resting motor threshold: the lowest intensity with a response in 5 of 10 trials.

The search only proposes each dose. The gate checks it like any other.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from monitor.cleaning.emg.sweeps import clean_sweeps
from monitor.core.errors import Cause, Stop
from monitor.core.numerics.sampling import Window
from monitor.core.settings.emg import Emg
from monitor.devices.stimulators.stimulator import Stimulator
from monitor.features import mep_amplitudes
from monitor.probing.delivery import Delivery
from monitor.probing.feed import Feed
from monitor.probing.sequence import Sequence, Shot

NEEDED, OUT_OF = 5, 10
_UP, _DOWN = 5, 1
_SETTLING_S = 0.05  # Around a sweep, for the filter.
_DEAD_UV = 0.5  # From peak to peak. Any amplifier's own noise is larger.
_PROOF_S = 0.4  # Tense for this much longer than one spike would make it look.
_PROOF_PATIENCE_S, _REST_PATIENCE_S = 60.0, 20.0
_LOOK_S = 0.1
_LAST_LOOK_S = 0.4  # Before a pulse is due.
_MOST_UNCOUNTED = 5
_ANY_RESPONSE_S = (0.015, 0.12)  # Of any muscle, and through a wireless amplifier's delay.
_MOST_BESIDE = 3
_FLOATING_UV = 500.0  # Of hum, from peak to peak.
_SILENT_LEVELS = 4  # After so many steps up, the channel must show the muscle again.


class Staircase:
    """Up in steps of 5 until a level passes, and then down in steps of 1 until one fails."""

    def __init__(self, start: int, most: int) -> None:
        self._most = most
        self.level: int | None = start  # None once it has ended.
        self.trials: dict[int, list[bool]] = {}
        self.threshold: int | None = None  # The lowest level that has passed so far.

    def add(self, responded: bool) -> None:
        """Count a trial at `level`. A level ends as soon as further trials could not change it."""
        if (level := self.level) is None:
            raise RuntimeError("the search has ended")
        trials = self.trials.setdefault(level, [])
        trials.append(responded)
        if sum(trials) == NEEDED:
            self.threshold, lower = level, level - _DOWN
            self.level = lower if lower > 0 and lower not in self.trials else None
        elif trials.count(False) > OUT_OF - NEEDED:
            goes_up = self.threshold is None and level < self._most
            self.level = min(level + _UP, self._most) if goes_up else None


class Sweep(NamedTuple):
    is_usable: bool
    is_tense: bool = False
    amplitude_uv: float = 0.0
    widely_uv: float = 0.0  # Wherever a response could lie.


@dataclass(frozen=True)
class MuscleWatch:
    """One channel of the live stream."""

    feed: Feed
    channel: int
    settings: Emg
    window_s: Window

    @property
    def name(self) -> str:
        return self.feed.layout.labels[self.channel]

    @property
    def n_after(self) -> int:
        return round(
            (max(self.window_s[1], _ANY_RESPONSE_S[1]) + _SETTLING_S) * self.feed.layout.sfreq
        )

    def around(self, sample: int) -> Sweep:
        sfreq = self.feed.layout.sfreq
        before = round((self.settings.quiet_s + _SETTLING_S) * sfreq)
        piece = self.feed.between(sample - before, sample + self.n_after, [self.channel])
        if piece is None or len(piece) < before + self.n_after:
            return Sweep(is_usable=False)
        tmin = -before / sfreq
        sweeps, tense, unusable = clean_sweeps(1e-6 * piece.T, sfreq, tmin, self.settings)
        quiet = slice(before // 2, before - round(0.01 * sfreq))
        rest_uv, raw_uv = 1e6 * np.ptp(sweeps[0, quiet]), np.ptp(piece[quiet])
        # With its hum subtracted, a lead that has come off would look like a muscle at rest.
        is_floating = raw_uv > max(_FLOATING_UV, 4 * rest_uv)
        if unusable[0] or is_floating or not rest_uv > _DEAD_UV:
            return Sweep(is_usable=False)
        sizes = (
            mep_amplitudes(sweeps, sfreq, tmin, each)[0]
            for each in (self.window_s, _ANY_RESPONSE_S)
        )
        return Sweep(True, bool(tense[0]), *(1e6 * float(each) for each in sizes))

    def is_tense(self) -> bool:
        """Look at the newest samples. Raise `Stop` if they could not show a response."""
        if not (sweep := self.around(self.feed.n_samples - self.n_after)).is_usable:
            raise Stop(
                Cause.EMG,
                f"The EMG in {self.name} is flat, missing or clipped, or mostly hum, so it could "
                "not show a response. Check its electrodes, and that it has the stream's unit.",
            )
        return sweep.is_tense


@dataclass
class Search:
    """`sequence` has the first dose, as often as pulses may be given."""

    sequence: Sequence
    staircase: Staircase
    muscle: MuscleWatch
    delivery: Delivery
    device: Stimulator[Any]
    tell: Callable[[str], None]
    _n_beside: int = 0

    def shots(self, seed: int) -> Iterator[Shot]:
        """Give each shot once the one before it has been judged."""
        rng, n_uncounted, n_proven = random.Random(seed), 0, 0
        landings = self.delivery.watch.landings
        self._see_it_work()
        for _ in self.sequence.doses:
            if (level := self.staircase.level) is None:
                return
            tried = self.staircase.trials
            is_rising = self.staircase.threshold is None and level not in tried
            if is_rising and len(tried) >= n_proven + _SILENT_LEVELS:
                self._see_it_work()
                n_proven = len(tried)
            shot = self.sequence.shot(replace(self.sequence.doses[0], intensity=level), rng)
            if landings:
                self._wait(landings[-1].fired_s + shot.gap_s - _LAST_LOOK_S - self._wait(0))
            self.await_rest()
            n_before = len(landings)
            yield shot
            while len(landings) == n_before:
                self._wait(_LOOK_S / 2)
            n_uncounted = 0 if self._judge(level) else n_uncounted + 1
            if n_uncounted == _MOST_UNCOUNTED:
                raise Stop(Cause.EMG, f"{_MOST_UNCOUNTED} trials in a row could not be counted.")

    def _wait(self, seconds: float) -> float:
        return self.delivery.pause(self.device, seconds)

    def _judge(self, level: int) -> bool:
        """Tell whether the trial counts. Only a clear trial without a response leads upwards."""
        sample = self.delivery.watch.landings[-1].sample
        while sample is not None and self.muscle.feed.n_samples < sample + self.muscle.n_after:
            self._wait(_LOOK_S / 2)
        sweep = None if sample is None else self.muscle.around(sample)
        if sweep is None or not sweep.is_usable or sweep.is_tense:
            why = "the muscle was tense" if sweep and sweep.is_tense else "the EMG was unusable"
            self.tell(f"{level} %: not counted, since {why if sweep else 'it left no artifact'}")
            return False
        if sweep.widely_uv > max(self.muscle.settings.response_uv, 1.5 * sweep.amplitude_uv):
            self.tell(
                f"{level} %: not counted, since {sweep.widely_uv:.0f} µV lie beside the window"
            )
            self._n_beside += 1
            if self._n_beside == _MOST_BESIDE:
                raise Stop(
                    Cause.EMG,
                    f"{self.muscle.name} answers outside {self.muscle.window_s[0]:g} to "
                    f"{self.muscle.window_s[1]:g} s, so responses would count as misses. Correct "
                    "features.mep.window_s.",
                )
            return False
        self.staircase.add(sweep.amplitude_uv > self.muscle.settings.response_uv)
        trials = self.staircase.trials[level]
        self.tell(f"{level} %: {sweep.amplitude_uv:.0f} µV, {sum(trials)} of {len(trials)}")
        return True

    def _see_it_work(self) -> None:
        """A lead that is shorted, or on no muscle, looks like a muscle at rest."""
        name, quiet_s = self.muscle.name, self.muscle.settings.quiet_s
        self._wait(quiet_s)
        self.tell(f"Ask the patient to tense the muscle at {name} for two seconds.")
        first_s = calm_s = now_s = self._wait(0)
        while now_s - calm_s < quiet_s + _PROOF_S:
            if now_s - first_s > _PROOF_PATIENCE_S:
                raise Stop(
                    Cause.EMG,
                    f"{name} showed no contraction within {_PROOF_PATIENCE_S:g} s, so it may not "
                    "record the muscle. Check its electrodes, and emg.channel.",
                )
            now_s = self._wait(_LOOK_S)
            calm_s = calm_s if self.muscle.is_tense() else now_s
        self.tell("The muscle shows. Ask the patient to relax.")

    def await_rest(self) -> None:
        first_s = self._wait(0)
        while self.muscle.is_tense():
            if self._wait(_LOOK_S) - first_s > _REST_PATIENCE_S:
                raise Stop(
                    Cause.EMG,
                    f"{self.muscle.name} stayed above emg.tense_uv for {_REST_PATIENCE_S:g} s. "
                    "Let the patient relax, or check its electrodes.",
                )
