"""The last seconds of live EEG, and the watchdog on their age and completeness."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from monitor.core.clock import Clock
from monitor.devices.amplifiers.amplifier import Amplifier, Chunk, EegError, Layout

_KEPT_S = 3.0  # Before the newest chunk.
_MOST_CHUNKS = 4000
_GAP_S = 0.1  # Senders stamp chunks as they arrive, so smaller steps may be mere jitter.
_RATE_ERROR = 0.005  # More than any amplifier's clock is off.
_AHEAD_S = 0.25
_DEAD_SHARE = 0.25  # Of the channels that have shown life.


class Feed:
    def __init__(
        self, amplifier: Amplifier, layout: Layout, brain: list[int], clock: Clock
    ) -> None:
        self.layout, self.brain = layout, brain  # `brain` numbers the channels that are EEG.
        self._amplifier, self._clock = amplifier, clock
        self._chunks: deque[Chunk] = deque()
        self._opened_s = clock.uptime()
        self._moved_s = np.full(len(brain), -np.inf)
        self._gapless_from: tuple[int, float] | None = None  # A count of samples, and its time.
        self.last_stamp_s = -math.inf
        self.newest_s = -math.inf  # When the newest living EEG was recorded.
        self.n_samples = 0

    def expect_life(self, channels: NDArray[np.intp]) -> None:
        """Count these of the brain channels as dead until they move."""
        self._moved_s[channels] = self._opened_s - 60

    def pull(self, max_age_s: float, *, gapless: bool) -> Chunk:
        """Take what has arrived. Raise `EegError` if the EEG is older than `max_age_s`."""
        asked_s = self._clock.uptime()
        chunk = self._amplifier.pull()
        if not gapless:
            self._gapless_from = None
        elif len(chunk.times_s):
            self._check_whole(chunk.times_s)
        if len(chunk.times_s):
            self._keep(chunk)
        if (age_s := asked_s - max(self.newest_s, self._opened_s)) > max_age_s:
            is_flat = self.last_stamp_s - self.newest_s > max_age_s / 2
            raise EegError(
                f"The EEG has been {'flat in many channels' if is_flat else 'absent or late'} for "
                f"{age_s:.1f} s. Check the amplifier, its leads and its LSL app."
            )
        return chunk

    def sample_at(self, time_s: float) -> int:
        """Give the number of the sample at a recent time."""
        times_s = np.concatenate([chunk.times_s for chunk in self._chunks])
        first, sfreq = self.n_samples - len(times_s), self.layout.sfreq
        if len(exact := np.flatnonzero(times_s == time_s)):  # A trigger channel's own sample.
            return first + int(exact[0])
        return round((time_s - self.origin_s()) * sfreq)

    def origin_s(self) -> float:
        """Give the time of sample 0 by all recent stamps, since those of any one chunk jitter."""
        times_s = np.concatenate([chunk.times_s for chunk in self._chunks])
        numbers = np.arange(self.n_samples - len(times_s), self.n_samples)
        return float(np.median(times_s - numbers / self.layout.sfreq))

    def between(
        self, first: int, stop: int, channels: Sequence[int] | None = None
    ) -> NDArray[np.float32] | None:
        """Give (samples, channels), by default the brain's; None if the first is no longer kept."""
        pieces, top = [], self.n_samples
        for chunk in reversed(self._chunks):
            top -= len(chunk.times_s)
            pieces.append(chunk.microvolts[max(0, first - top) : max(0, stop - top)])
            if top <= first:
                return np.concatenate(pieces[::-1]).take(channels or self.brain, axis=1)
        return None

    def _check_whole(self, times_s: NDArray[np.float64]) -> None:
        before_s = self.last_stamp_s if self._chunks else times_s[0]
        if not (jump_s := float(np.abs(np.diff(times_s, prepend=before_s)).max())) <= _GAP_S:
            raise EegError(f"The EEG has a gap of {jump_s:.2f} s. Check the amplifier's link.")
        self._gapless_from = self._gapless_from or (self.n_samples, before_s)
        count = self.n_samples + len(times_s) - self._gapless_from[0]
        span_s = times_s[-1] - self._gapless_from[1]
        if abs(count / self.layout.sfreq - span_s) > _GAP_S + _RATE_ERROR * span_s:
            raise EegError(
                f"The stream gave {count} samples in {span_s:.2f} s, which does not fit its "
                f"{self.layout.sfreq:g} Hz. Samples are being lost, or it states a wrong rate."
            )

    def _keep(self, chunk: Chunk) -> None:
        times_s, now_s = chunk.times_s, self._clock.uptime()
        if not times_s[-1] <= now_s + _AHEAD_S:
            raise EegError("The EEG's time stamps lie in the future, so its age is unknown.")
        # An amplifier that has lost a headbox may go on sending one value, or NaN.
        before = self._chunks[-1].microvolts[-1:] if self._chunks else chunk.microvolts[:1]
        samples = np.concatenate([before, chunk.microvolts])
        moves = ((samples[1:] > samples[:-1]) | (samples[1:] < samples[:-1]))[::-1, self.brain]
        last_s = np.minimum(times_s[::-1][moves.argmax(axis=0)], now_s)
        self._moved_s = np.where(moves.any(axis=0), last_s, self._moved_s)
        if len(moved_s := np.sort(self._moved_s[np.isfinite(self._moved_s)])):
            self.newest_s = float(moved_s[int(_DEAD_SHARE * len(moved_s))])
        self.last_stamp_s = float(times_s[-1])
        self._chunks.append(chunk)
        self.n_samples += len(times_s)
        while (
            self._chunks[0].times_s[-1] < times_s[0] - _KEPT_S or len(self._chunks) > _MOST_CHUNKS
        ):
            self._chunks.popleft()
