"""How far each trial strays from the typical response."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics.jit import kernel, share
from monitor.core.numerics.simd import (
    LANES,
    absolute,
    add,
    aligned,
    load,
    multiply,
    multiply_add,
    ordered,
    padded,
    spread,
    store,
    subtract,
    total,
    zeros,
)

MIN_GROUP = 5  # Fewer trials give no reliable typical response.


def residual_peaks(
    data: NDArray[np.float32], rows: list[int], judged: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Give some epochs' largest `judged` samples, as (rows, channels).

    Each epoch first loses its best line, and then, with enough of them, their median.
    """
    data, chosen = np.ascontiguousarray(data, np.float32), np.array(rows, np.intp)
    count, samples = len(rows), np.flatnonzero(judged)
    runs = np.flatnonzero(np.diff(judged, prepend=False, append=False)).reshape(-1, 2)
    pitch = padded(len(samples))
    lines = np.zeros((2, pitch), np.float32)
    lines[:, : len(samples)] = np.linalg.qr(np.vander(samples.astype(float), 2))[0].T
    peaks = np.empty((data.shape[1], count), np.float32)
    swaps = _median_network(count)

    def judge(first: int, stop: int) -> None:
        residuals, scratch = aligned(count * pitch), aligned(2 * count * LANES + 1)
        residuals[:] = 0
        for channel in range(first, stop):  # One at a time stays in the cache.
            _detrend(data, chosen, channel, runs, lines, residuals, scratch)
            _peaks(residuals, swaps, scratch, peaks[channel])

    share(judge, len(peaks), peaks.size * pitch)
    return peaks.T


@lru_cache(maxsize=8)
def _median_network(count: int) -> NDArray[np.uint32]:
    """Give the pairs of places to put in order, so that the middle ones end as if sorted.

    This is Batcher's merge exchange. It has no branches, so it sorts a vector's lanes at once.
    """
    places, stages = np.arange(count), []
    top = stride = 1 << max(0, (count - 1).bit_length() - 1)
    while stride:
        reach, side, distance = top, 0, stride
        while distance:
            low = places[(places & stride == side) & (places + distance < count)]
            stages.append(np.column_stack([low, low + distance]))
            reach, side, distance = reach // 2, stride, reach - stride
        stride //= 2
    matters = np.isin(places, [(count - 1) // 2, count // 2])
    for index, pairs in reversed(list(enumerate(stages))):
        stages[index] = pairs[matters[pairs].any(axis=1)]
        matters[stages[index]] = True
    return (np.vstack(stages) * LANES).astype(np.uint32)


@kernel
def _detrend(
    data: NDArray,
    rows: NDArray,
    channel: int,
    runs: NDArray,
    lines: NDArray,
    out: NDArray,
    scratch: NDArray,
) -> None:
    """Copy the runs of each epoch to a row of `out`, less their line. Its padding stays zero."""
    slope, level, pitch = lines[0], lines[1], lines.shape[1]
    for trial in range(len(rows)):
        row, at = out[trial * pitch :], 0
        for run in runs:
            source, target = data[rows[trial], channel, run[0] : run[1]], row[at:]
            for index in range(len(source)):
                target[index] = source[index]
            at += len(source)
        along = across = zeros()
        for at in range(0, pitch, LANES):
            along = multiply_add(load(row, at), load(slope, at), along)
            across = multiply_add(load(row, at), load(level, at), across)
        scratch[0], scratch[1] = -total(along), -total(across)
        along, across = spread(scratch, 0), spread(scratch, 1)
        for at in range(0, pitch, LANES):
            values = multiply_add(across, load(level, at), load(row, at))
            store(row, at, multiply_add(along, load(slope, at), values))


@kernel
def _peaks(residuals: NDArray, swaps: NDArray, scratch: NDArray, out: NDArray) -> None:
    count = len(out)
    pitch, ranked, largest = len(residuals) // count, scratch, scratch[count * LANES :]
    largest[:] = 0
    scratch[-1] = 0.5 if count >= MIN_GROUP else 0
    half = spread(scratch, len(scratch) - 1)
    for at in range(0, pitch, LANES):
        for trial in range(count):
            store(ranked, trial * LANES, load(residuals, trial * pitch + at))
        for swap in range(len(swaps)):
            low, high = swaps[swap, 0], swaps[swap, 1]
            least, most = ordered(load(ranked, low), load(ranked, high))
            store(ranked, low, least)
            store(ranked, high, most)
        middle = add(load(ranked, (count - 1) // 2 * LANES), load(ranked, count // 2 * LANES))
        typical = multiply(middle, half)
        for trial in range(count):
            size = absolute(subtract(load(residuals, trial * pitch + at), typical))
            store(largest, trial * LANES, ordered(size, load(largest, trial * LANES))[1])
    for trial in range(count):
        out[trial] = 0
        for lane in range(LANES):
            out[trial] = max(out[trial], largest[trial * LANES + lane])
