"""Watch the EEG of an armed bed: record each block, find each pulse, and stop on trouble."""

import math
from collections import deque
from datetime import datetime, timedelta
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.alignment import align
from monitor.core.block import Block, Pulse
from monitor.core.clock import Clock
from monitor.core.errors import Cause, Stop
from monitor.core.settings.site import Stops
from monitor.core.text import counted, listing
from monitor.probing.baseline import LEARN_EVERY_S, Baseline
from monitor.probing.discharges import WINDOW_S, band_pass, find_discharges
from monitor.probing.feed import Feed
from monitor.probing.sequence import Shot

_IDLE_AGE_S = 10.0  # Between blocks, a hiccup harms nobody.
_SCAN_EVERY_S, _IDLE_SCAN_EVERY_S = 0.2, 0.5
_AROUND_S = (-0.05, 0.15)  # Where a pulse's trigger and artifact may lie.
_TRIGGER_TRANSIT_S = 0.2  # Markers come apart from the EEG, and may come later.


class Recorder(Protocol):
    def begin(self, start: datetime) -> None: ...

    def append(self, microvolts: NDArray[np.float32]) -> None: ...

    def mark(self, label: str, sample: int) -> None: ...


class _Fired(NamedTuple):
    shot: Shot
    at_s: float
    blank_at: int | None = None  # The sample, if it is a moment that got no pulse.


class Landing(NamedTuple):
    """A pulse, as the EEG shows it. One that left no trace has no sample."""

    fired_s: float
    sample: int | None
    delay_s: float | None  # From its command to that sample's time.


class Watch:
    """A bed that gives no pulses has no `baseline`, and goes on recording through discharges."""

    def __init__(
        self, feed: Feed, stops: Stops, has_triggers: bool, baseline: Baseline | None, clock: Clock
    ) -> None:
        self.feed, self._stops, self._has_triggers = feed, stops, has_triggers
        self._baseline, self._clock = baseline, clock
        if baseline:
            baseline.resume(tuple(feed.layout.labels[i] for i in feed.brain), clock.uptime())
            feed.expect_life(baseline.has_lived)
        self._scanned_s, self._scanned_sample = -math.inf, feed.n_samples
        self._recorder: Recorder | None = None
        self._first_sample = 0
        self._fired: deque[_Fired] = deque()  # Not yet looked for.
        self._unseen: deque[bool] = deque(maxlen=4 * stops.unseen_pulses)
        self._triggers_s: deque[float] = deque(maxlen=1000)
        self._artifacts_s: deque[float] = deque(maxlen=20)
        self.landings: list[Landing] = []  # Of the present block.

    @property
    def good_until_s(self) -> float:
        """Give the time until which the EEG that has been looked at allows a pulse."""
        return min(self.feed.newest_s, self._scanned_s + _SCAN_EVERY_S) + self._stops.eeg_age_s

    def idle(self) -> None:
        """Between blocks: keep watch, and learn how large the EEG usually is."""
        self.feed.pull(_IDLE_AGE_S, gapless=False)
        self._scan(_IDLE_SCAN_EVERY_S, learn=True)

    def begin(self, recorder: Recorder) -> None:
        self.idle()
        self._recorder, self._first_sample = recorder, self.feed.n_samples
        self._triggers_s.clear()
        self.landings.clear()

    def expect(self, shot: Shot, at_s: float) -> None:
        self._fired.append(_Fired(shot, at_s))
        if shot.dose.kind != "sensory":
            self._artifacts_s.append(at_s)

    def expect_blank(self, shot: Shot, at_s: float, sample: int) -> None:
        self._fired.append(_Fired(shot, at_s, sample))

    def poll(self, *, closely: bool = False) -> None:
        """During a block: record what has arrived, and raise `Stop` if it gives cause.

        `closely` looks for discharges at once, however lately that was done.
        """
        recorder = self.take()
        wait_s = _AROUND_S[1] + _TRIGGER_TRANSIT_S * self._has_triggers
        while self._fired and self._fired[0].at_s + wait_s < self.feed.last_stamp_s:
            if (fired := self._fired.popleft()).blank_at is None:
                self._account_for(fired, recorder)
            else:
                recorder.mark(fired.shot.label, fired.blank_at - self._first_sample)
        self._scan(0 if closely else _SCAN_EVERY_S, learn=self._scanned_s == -math.inf)

    def take(self) -> Recorder:
        """Only record what has arrived, which is quick. `good_until_s` waits for a `poll`."""
        if self._recorder is None:
            raise RuntimeError("no block has begun")
        is_first = self.feed.n_samples == self._first_sample
        chunk = self.feed.pull(self._stops.eeg_age_s, gapless=True)
        if is_first and len(chunk.times_s):
            age = timedelta(seconds=self._clock.uptime() - chunk.times_s[0])
            self._recorder.begin(self._clock.now() - age)
        self._recorder.append(chunk.microvolts)
        self._triggers_s.extend(chunk.triggers_s)
        return self._recorder

    def _account_for(self, fired: _Fired, recorder: Recorder) -> None:
        dose, at_s = fired.shot.dose, self._trigger_of(fired.at_s)
        sample = None if at_s is None else self.feed.sample_at(at_s)
        if sample is not None and dose.kind != "sensory" and not dose.sham:
            sample = self._artifact_near(sample)
        delay_s = None
        if sample is not None:
            recorder.mark(fired.shot.label, sample - self._first_sample)
            delay_s = self.feed.origin_s() + sample / self.feed.layout.sfreq - fired.at_s
        self.landings.append(Landing(fired.at_s, sample, delay_s))
        if sample is None or not dose.sham:  # A sham pulse says nothing of the active coil.
            self._unseen.append(sample is None)
        most = self._stops.unseen_pulses
        if sum(list(self._unseen)[-most:]) < most and sum(self._unseen) < 2 * most:
            return
        remedy = (
            "Check the stimulator's leads or coil, any trigger cable, and that the stream is "
            "this patient's."
            if self.feed.layout.is_live
            else "A replayed recording does not answer pulses."
        )
        raise Stop(
            Cause.NO_ARTIFACT,
            f"{sum(self._unseen)} of the last {counted(len(self._unseen), 'pulse')} left no "
            f"{'trigger' if at_s is None else 'artifact'} in the EEG. {remedy}",
        )

    def _trigger_of(self, at_s: float) -> float | None:
        """Give the time of a pulse's trigger; without triggers, that of its command."""
        if not self._has_triggers:
            return at_s
        while self._triggers_s and self._triggers_s[0] < at_s + _AROUND_S[0]:
            self._triggers_s.popleft()
        in_reach = self._triggers_s and self._triggers_s[0] <= at_s + _AROUND_S[1]
        return self._triggers_s.popleft() if in_reach else None

    def _artifact_near(self, sample: int) -> int | None:
        """Look for an artifact as cleaning will."""
        sfreq = self.feed.layout.sfreq
        before, after = (round(abs(edge_s) * sfreq) for edge_s in _AROUND_S)
        piece = self.feed.between(sample - before, sample + after)
        if piece is None:
            return None
        stretches, pulses = (np.ascontiguousarray(piece.T),), (Pulse(0, before, 0.0),)
        found = align(Block(None, sfreq, (), stretches, pulses), _AROUND_S[1])
        return sample - before + found.pulses[0].sample if found else None

    def _scan(self, every_s: float, *, learn: bool) -> None:
        feed, baseline, now_s = self.feed, self._baseline, self._clock.uptime()
        if baseline is None or feed.last_stamp_s - self._scanned_s < every_s:
            return
        # EEG that comes late and all at once is gone through as closely as any.
        stride = round(_IDLE_SCAN_EVERY_S * feed.layout.sfreq)
        stops = range(feed.n_samples, self._scanned_sample + stride // 2, -stride) or [
            feed.n_samples
        ]
        sizes_uv = [self._scan_window(stop, baseline) for stop in reversed(stops)][-1]
        if sizes_uv is None:
            return
        baseline.check_size(sizes_uv)
        if learn and (now_s - baseline.learned_s >= LEARN_EVERY_S or self._scanned_s == -math.inf):
            baseline.learn(sizes_uv, now_s)
        self._scanned_s, self._scanned_sample = feed.last_stamp_s, feed.n_samples

    def _scan_window(self, stop: int, baseline: Baseline) -> NDArray[np.float64] | None:
        """Look for discharges before a sample. Give each channel's size, if that EEG is at hand."""
        feed, sfreq = self.feed, self.feed.layout.sfreq
        if (piece := feed.between(stop - round(WINDOW_S * sfreq), stop)) is None:
            return None
        start_s = feed.last_stamp_s - (feed.n_samples - stop) / sfreq - WINDOW_S
        data, rate_hz = band_pass(piece, sfreq, [at_s - start_s for at_s in self._artifacts_s])
        if len(found := find_discharges(data, rate_hz, baseline.thresholds_uv)):
            names = listing(feed.layout.labels[feed.brain[index]] for index in found)
            raise Stop(
                Cause.DISCHARGES,
                f"Large rhythmic activity in {names} may be a discharge. Look at the patient and "
                "the EEG.",
            )
        return data.std(axis=1)
