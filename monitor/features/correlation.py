"""The kernels behind coherence: the correlation across trials of every pair of channels."""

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
    spread,
    store,
    total,
    zeros,
)


def mean_correlations(
    filtered: NDArray[np.float32], weights: NDArray[np.float32], trials: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Give the mean absolute correlation of every pair, over the given trials.

    `filtered` has shape (channels, trials, readings), and `weights` give each reading's share.
    """
    n_channels = len(filtered)
    side = -(-n_channels // 4) * 4
    totals: dict[int, NDArray[np.float64]] = {}

    def correlate(first: int, stop: int) -> None:
        out = totals[first] = np.zeros((side, side))
        scores = aligned(side * len(trials) * LANES)
        scores[n_channels * len(trials) * LANES :] = 0
        work = np.empty(LANES + 2, np.float32)
        places = np.arange(first, stop) * LANES
        _add_up(filtered.ravel(), filtered.shape, trials, places, weights, work, scores, out)

    share(correlate, len(weights) // LANES, side**2 * len(trials) * len(weights) // 8)
    summed = np.sum([totals[first] for first in sorted(totals)], axis=0)[:n_channels, :n_channels]
    lower = np.minimum(np.tril(summed, -1), 1)
    return lower + lower.T + np.diag(np.where(np.isnan(summed.diagonal()), np.nan, 1))


@kernel
def _add_up(
    flat: NDArray[np.float32],
    shape: tuple[int, int, int],
    trials: NDArray[np.intp],
    places: NDArray[np.intp],
    weights: NDArray[np.float32],
    work: NDArray[np.float32],
    scores: NDArray[np.float32],
    out: NDArray[np.float64],
) -> None:
    for at in places:
        _standardise(flat, shape, trials, at, weights, work, scores)
        _correlate(scores, len(trials), weights[at : at + LANES], out)


@kernel
def _standardise(
    flat: NDArray[np.float32],
    shape: tuple[int, int, int],
    trials: NDArray[np.intp],
    at: int,
    weights: NDArray[np.float32],
    work: NDArray[np.float32],
    scores: NDArray[np.float32],
) -> None:
    """Give one vector of readings zero mean and unit length across trials, for each channel.

    A reading that is the same in every trial has no correlation, and becomes NaN.
    """
    n_channels, n_all, width = shape
    count = len(trials)
    work[LANES], work[LANES + 1] = -1, -1 / count
    minus = spread(work, LANES)
    for channel in range(n_channels):
        source, target = channel * n_all * width + at, channel * count * LANES
        origin = load(flat, source + trials[0] * width)
        sums = squares = zeros()
        for index in range(count):
            value = multiply_add(minus, origin, load(flat, source + trials[index] * width))
            store(scores, target + index * LANES, value)
            sums = add(sums, value)
        shift = multiply(sums, spread(work, LANES + 1))
        for index in range(count):
            value = add(load(scores, target + index * LANES), shift)
            squares = multiply_add(value, value, squares)
        store(work, 0, squares)
        for lane in range(LANES):
            work[lane] = 1 / np.sqrt(work[lane]) if weights[at + lane] > 0 else 0
        scale = load(work, 0)
        for index in range(count):
            value = add(load(scores, target + index * LANES), shift)
            store(scores, target + index * LANES, multiply(value, scale))


@kernel
def _correlate(
    scores: NDArray[np.float32], n_trials: int, weights: NDArray[np.float32], out: NDArray
) -> None:
    """Add the weighted absolute correlations to the lower triangle, in tiles of 4 by 2."""
    pitch = n_trials * LANES
    shares = load(weights, 0)
    for row in range(0, len(out), 4):
        for column in range(0, row + 4, 2):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros()
            for at in range(0, pitch, LANES):
                left = load(scores, column * pitch + at)
                right = load(scores, (column + 1) * pitch + at)
                other = load(scores, row * pitch + at)
                s0, s1 = multiply_add(other, left, s0), multiply_add(other, right, s1)
                other = load(scores, (row + 1) * pitch + at)
                s2, s3 = multiply_add(other, left, s2), multiply_add(other, right, s3)
                other = load(scores, (row + 2) * pitch + at)
                s4, s5 = multiply_add(other, left, s4), multiply_add(other, right, s5)
                other = load(scores, (row + 3) * pitch + at)
                s6, s7 = multiply_add(other, left, s6), multiply_add(other, right, s7)
            for index, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                out[row + index // 2, column + index % 2] += total(multiply(absolute(sums), shares))
