"""Some channels of a stretch as the filters need them: with holes filled and artifacts bridged."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.bridging import bridge, bridged_span
from monitor.cleaning.damage import Scan
from monitor.cleaning.mains import HUM_FIT_S
from monitor.core.numerics.sampling import Window
from monitor.core.stretch import Stretch, pieces


class Piece(NamedTuple):
    """Samples `first:stop` are to be taken from `values`, whose first column is sample `at`."""

    values: NDArray[np.floating]
    at: int
    first: int
    stop: int


class Mended:
    """Mends the pieces that are read, since the whole may not fit in memory."""

    def __init__(self, stretch: Stretch, sfreq: float, channels: slice = slice(None)) -> None:
        self.top, bottom, _ = channels.indices(len(stretch))
        self.sfreq, self.n_channels, self.n_samples = sfreq, bottom - self.top, stretch.shape[1]
        self.scan = Scan(stretch, slice(self.top, bottom), sfreq)  # `backward` fills it in.
        self._stretch, self._channels = stretch, channels
        self._bridges: list[tuple[slice, NDArray[np.float64]]] = []

    def bridge(self, pulses: list[int], span_s: Window, mains_hz: tuple[float, ...]) -> None:
        """Bridge all the artifacts, given in order: each may stand on the bridge before it."""
        for pulse in pulses:
            span = bridged_span(pulse, span_s, self.sfreq, self.n_samples)
            if span.start < span.stop:
                first = max(0, span.start - round(HUM_FIT_S * self.sfreq))
                piece = self.read(first, span.stop)
                bridge(piece, pulse - first, span_s, self.sfreq, mains_hz)
                self._bridges.append((span, piece[:, span.start - first :].copy()))

    def read(self, first: int, stop: int) -> NDArray[np.float64]:
        """Give a span of the samples, as a new array of shape (channels, samples)."""
        piece = self._filled(self._stretch[self._channels, first:stop], first)
        for span, values in self._bridges_within(first, stop):
            left, right = max(first, span.start), min(stop, span.stop)
            piece[:, left - first : right - first] = values[
                :, left - span.start : right - span.start
            ]
        return piece

    def backward(self) -> Iterator[Piece]:
        """Give all the samples, the last first. Those that need no mending are not copied."""
        for at, stop in reversed(pieces(self._stretch, self.n_channels, self.sfreq)):
            raw = np.ascontiguousarray(self._stretch[self._channels, at:stop])
            values = raw if self.scan.add(raw, at) else self._filled(raw, at)
            for span, bridged in reversed(self._bridges_within(at, stop)):
                if span.stop < stop:
                    yield Piece(values, at, span.stop, stop)
                yield Piece(bridged, span.start, max(at, span.start), min(stop, span.stop))
                stop = max(at, span.start)
            yield Piece(values, at, at, stop)

    def _bridges_within(self, first: int, stop: int) -> list[tuple[slice, NDArray[np.float64]]]:
        earliest = bisect_right(self._bridges, first, key=lambda each: each[0].stop)
        latest = bisect_left(self._bridges, stop, key=lambda each: each[0].start)
        return self._bridges[earliest:latest]

    def _filled(self, raw: NDArray[np.floating], first: int) -> NDArray[np.float64]:
        piece, known = raw.astype(float, order="C"), np.isfinite(raw)
        if not known.all():
            for channel in np.flatnonzero(~known.all(axis=1)).tolist():
                holes = np.flatnonzero(~known[channel])
                piece[channel, holes] = np.interp(first + holes, *self._rims[channel])
        return piece

    @cached_property
    def _rims(self) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        """Give the places and values of the known samples beside holes. An empty row is at 0."""
        found = []
        for first, stop in pieces(self._stretch, self.n_channels, self.sfreq):
            raw = self._stretch[self._channels, first : stop + 1]
            known = np.isfinite(raw)
            rows, changes = np.nonzero(known[:, 1:] != known[:, :-1])
            places = changes + known[rows, changes + 1]
            found.append(np.array([rows, first + places, raw[rows, places]], float))
        rows, places, values = np.hstack(found)
        owned = (rows == channel for channel in range(self.n_channels))
        return [(places[own], values[own]) if own.any() else (np.zeros(1),) * 2 for own in owned]
