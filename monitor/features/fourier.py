"""The first few Fourier coefficients of a detrended, tapered window.

About the window's middle, the cosine parts of this map are even and the sine parts odd. Adding and
subtracting mirror samples first halves the multiplications. Counting phase from the middle turns
every trial alike, so phase clustering is unchanged.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics import simd
from monitor.core.numerics.jit import kernel, share
from monitor.core.numerics.simd import LANES, aligned, load, multiply_add, padded
from monitor.core.numerics.trend import detrend
from monitor.features.checks import require_finite

_GROUP = 8  # Harmonics to a pass: their sums stay in registers.


def coefficients(epochs: NDArray, first: int, stop: int, count: int) -> NDArray[np.float32]:
    """Give harmonics 1 to `count` of samples `first:stop`.

    Returns
    -------
    ndarray, shape (2, n_trials, n_channels, n_harmonics)
        Real, then imaginary parts. Zeros follow the last harmonic, up to a whole group.
    """
    n_trials, n_channels, n_samples = epochs.shape
    width = padded((stop - first + 1) // 2)
    if stop - first < width:  # Shorter than a vector: give it room to read, at no weight.
        window = epochs[..., first:stop]
        epochs = np.pad(window, ((0, 0), (0, 0), (width, width)), "edge")
        n_samples, first, stop = epochs.shape[2], width, width + window.shape[2]
    weights = _weights(stop - first, count)
    rows = epochs.reshape(-1, n_samples)
    parts = np.empty((2, len(rows), -(-count // _GROUP) * _GROUP), np.float32)

    def transform(top: int, bottom: int) -> None:
        _transform(rows, top, bottom, first, stop, weights, aligned(2 * width), parts)

    share(transform, len(rows), len(rows) * len(weights))
    require_finite(parts[0, :, 0].reshape(n_trials, n_channels))
    return parts.reshape(2, n_trials, n_channels, -1)


@lru_cache(maxsize=16)
def _weights(length: int, count: int) -> NDArray[np.float32]:
    """Fold detrending, taper and transform into a flat (group, part, vector, harmonic, lane)."""
    samples = np.arange(length) - (length - 1) / 2
    angles = 2 * np.pi / length * np.outer(samples, np.arange(1, count + 1))
    matrix = np.hamming(length)[:, None] * np.exp(-1j * angles)
    half = detrend(matrix.T, samples).T[: (length + 1) // 2]
    if length % 2:
        half[-1] /= 2  # The middle sample is its own mirror.
    half = np.pad(half, ((0, padded(len(half)) - len(half)), (0, -count % _GROUP)))
    tiles = np.stack([half.real, half.imag]).reshape(2, len(half) // LANES, LANES, -1, _GROUP)
    weights = aligned(tiles.size)
    weights[:] = tiles.transpose(3, 0, 1, 4, 2).ravel()
    return weights


@kernel
def _transform(
    rows: NDArray,
    top: int,
    bottom: int,
    first: int,
    stop: int,
    weights: NDArray[np.float32],
    folded: NDArray[np.float32],
    parts: NDArray[np.float32],
) -> None:
    width = len(folded) // 2
    for row in range(top, bottom):
        source = rows[row]
        offset = source[first]  # Removed before narrowing, so that a DC offset costs no precision.
        for at in range(0, width, LANES):
            head = simd.load_less(source, first + at, offset)
            tail = simd.reverse(simd.load_less(source, stop - LANES - at, offset))
            simd.store(folded, at, simd.add(head, tail))
            simd.store(folded, width + at, simd.subtract(head, tail))
        index = 0
        for group in range(0, parts.shape[2], _GROUP):
            for part in range(2):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = simd.zeros()
                for at in range(part * width, (part + 1) * width, LANES):
                    simd.prefetch(rows, (row + 2) * len(source) + first + at)
                    values = load(folded, at)
                    s0 = multiply_add(values, load(weights, index), s0)
                    s1 = multiply_add(values, load(weights, index + LANES), s1)
                    s2 = multiply_add(values, load(weights, index + 2 * LANES), s2)
                    s3 = multiply_add(values, load(weights, index + 3 * LANES), s3)
                    s4 = multiply_add(values, load(weights, index + 4 * LANES), s4)
                    s5 = multiply_add(values, load(weights, index + 5 * LANES), s5)
                    s6 = multiply_add(values, load(weights, index + 6 * LANES), s6)
                    s7 = multiply_add(values, load(weights, index + 7 * LANES), s7)
                    index += _GROUP * LANES
                simd.store_totals(parts[part, row], group, (s0, s1, s2, s3, s4, s5, s6, s7))
