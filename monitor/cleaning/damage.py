"""Samples that are not EEG: missing, flat or clipped."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics.jit import kernel
from monitor.core.numerics.simd import (
    LANES,
    add,
    larger,
    load,
    smaller,
    spread,
    store,
    subtract,
    total,
)
from monitor.core.stretch import Stretch

_FLAT_S = 0.1
_CLIPPED_S = 0.01


class Scan:
    """What one pass over some channels shows: their extremes, and the pieces worth a closer look.

    Clipping is known only once the whole block's extremes are, and most pieces hold no damage.
    """

    def __init__(self, stretch: Stretch, channels: slice, sfreq: float) -> None:
        self.channels, self._stretch, self._sfreq = channels, stretch, sfreq
        self.extremes = np.tile([np.inf, -np.inf], (channels.stop - channels.start, 1))
        self._doubted: list[tuple[slice, int, int]] = []
        self._scratch = np.empty(2 * LANES, np.float32)

    def add(self, piece: NDArray[np.floating], first: int) -> bool:
        """Take in the samples from `first` on; tell whether all are finite."""
        # A run that two pieces share has half its length in one of them.
        run = -(-_run_lengths(self._sfreq)[1] // 2)
        piece = np.ascontiguousarray(piece, np.float32)
        top, bottom, finite = _scan(piece, run, self.extremes, self._scratch)
        if top < bottom:
            rows = slice(self.channels.start + top, self.channels.start + bottom)
            self._doubted.append((rows, first, first + piece.shape[1]))
        return bool(finite)

    def damage(self, limits: NDArray[np.float64]) -> Iterator[tuple[slice, int, NDArray[np.bool_]]]:
        """Give masks that together cover all damage, each with its channels and first sample."""
        margin = _run_lengths(self._sfreq)[0]
        for rows, first, stop in self._doubted:
            first = max(0, first - margin)
            piece = np.ascontiguousarray(self._stretch[rows, first : stop + margin])
            if (mask := _damaged_samples(piece, limits[rows], self._sfreq)).any():
                yield rows, first, mask


def rails(scans: list[Scan], n_channels: int) -> NDArray[np.float64]:
    """Give each channel's lowest and highest value in a block, as (channels, 2)."""
    limits = np.tile([np.inf, -np.inf], (n_channels, 1))
    for scan in scans:
        own = limits[scan.channels]
        own[:, 0] = np.minimum(own[:, 0], scan.extremes[:, 0])
        own[:, 1] = np.maximum(own[:, 1], scan.extremes[:, 1])
    return limits


def _damaged_samples(
    data: NDArray[np.float32], limits: NDArray[np.float64], sfreq: float
) -> NDArray[np.bool_]:
    """Give the mask of damaged samples. `limits` are the channels' rails."""
    damaged = ~np.isfinite(data)
    _mark_runs(data, limits, *_run_lengths(sfreq), damaged)
    return damaged


def _run_lengths(sfreq: float) -> tuple[int, int]:
    return max(8, round(_FLAT_S * sfreq)), max(3, round(_CLIPPED_S * sfreq))


@kernel
def _scan(piece: NDArray, run: int, extremes: NDArray, scratch: NDArray) -> tuple[int, int, bool]:
    """Widen the extremes. Give the range of rows that may be damaged, and if all is finite."""
    top, bottom, finite = len(piece), 0, True
    length = piece.shape[1]
    whole = length - length % LANES
    for channel in range(len(piece)):
        row = piece[channel]
        scratch[0], scratch[1], scratch[2] = np.inf, -np.inf, 0
        lows, highs, zeros = spread(scratch, 0), spread(scratch, 1), spread(scratch, 2)
        for at in range(0, whole, LANES):
            values = load(row, at)
            lows, highs = smaller(values, lows), larger(values, highs)
            zeros = add(zeros, subtract(values, values))  # NaN, for NaN and for infinity.
        store(scratch, 0, lows)
        store(scratch, LANES, highs)
        low, high, zero = extremes[channel, 0], extremes[channel, 1], total(zeros)
        for lane in range(LANES):
            low, high = min(low, scratch[lane]), max(high, scratch[LANES + lane])
        for value in row[whole:]:
            low, high = value if value < low else low, value if value > high else high
            zero += value - value
        extremes[channel, 0], extremes[channel, 1] = low, high
        finite &= zero == 0
        if zero != 0 or length < run or _has_run(row, run):
            top, bottom = min(top, channel), channel + 1
    return top, bottom, finite


@kernel
def _has_run(row: NDArray, run: int) -> bool:
    hop = run // 2  # Any run that counts holds two successive probes.
    for probe in range(0, len(row) - hop, hop):
        if row[probe] == row[probe + hop]:
            first, stop = _run_around(row, probe)
            if stop - first >= run:
                return True
    return False


@kernel
def _run_around(row: NDArray, probe: int) -> tuple[int, int]:
    first = stop = probe
    while first > 0 and row[first - 1] == row[probe]:
        first -= 1
    while stop < len(row) and row[stop] == row[probe]:
        stop += 1
    return first, stop


@kernel
def _mark_runs(data: NDArray, limits: NDArray, flat: int, clipped: int, damaged: NDArray) -> None:
    """Mark runs of one value: `flat` samples of any, or the fewer `clipped` samples of a limit."""
    hop = clipped // 2
    for channel in range(len(data)):
        row, stop = data[channel], 0
        for probe in range(0, len(row) - hop, hop):
            value = row[probe]
            if value != row[probe + hop] or probe < stop:
                continue
            first, stop = _run_around(row, probe)
            at_limit = value == limits[channel, 0] or value == limits[channel, 1]
            if stop - first >= (clipped if at_limit else flat):
                for index in range(first, stop):
                    damaged[channel, index] = True
