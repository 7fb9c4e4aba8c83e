"""Apply one matrix to every trial of every channel.

All that comes before a feature's modulus or angle is linear, so detrending, tapering, filtering
and the Hilbert transform fold into one matrix with a column for each output that is needed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics.jit import kernel, share
from monitor.core.numerics.simd import (
    LANES,
    absolute,
    add,
    aligned,
    load,
    load_less,
    multiply_add,
    padded,
    prefetch,
    spread,
    store,
    total,
    zeros,
)
from monitor.features.checks import require_finite

_ROWS = 8  # Enough independent sums to keep the multipliers busy.


@dataclass(frozen=True)
class Projection:
    """A matrix, cut into panels of `LANES` columns."""

    panels: NDArray[np.float32]  # Flat (panel, depth, lane); a lone panel serves every start.
    starts: NDArray[np.intp]  # The input sample at which each panel starts.
    depth: int

    @classmethod
    def dense(cls, matrix: NDArray[np.float64]) -> "Projection":
        """Pack a matrix of shape (n_inputs, n_outputs)."""
        depth, n_outputs = matrix.shape
        wide = np.pad(matrix, ((0, 0), (0, padded(n_outputs) - n_outputs)))
        panels = aligned(wide.size)
        panels[:] = wide.reshape(depth, -1, LANES).transpose(1, 0, 2).ravel()
        return cls(panels, np.zeros(wide.shape[1] // LANES, np.intp), depth)

    @classmethod
    def sliding(cls, taps: NDArray[np.float64], first: int, step: int, count: int) -> "Projection":
        """Pack a symmetric filter of odd length, read at every `step`-th sample from `first`."""
        band = np.zeros((len(taps) + step * (LANES - 1), LANES))
        for lane in range(LANES):
            band[lane * step : lane * step + len(taps), lane] = taps
        starts = first - len(taps) // 2 + step * np.arange(0, count, LANES, dtype=np.intp)
        return cls(cls.dense(band).panels, starts, len(band))

    def apply(
        self, epochs: NDArray, first: int, stop: int, *, demean: bool = False
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Project samples `first:stop` of C-ordered epochs; samples beyond them count as zero.

        Each row's first sample is subtracted (its mean, with `demean`) before it is narrowed to
        float32, so that a DC offset costs no precision.

        Returns
        -------
        outputs : ndarray, shape (n_channels, n_trials, n_outputs padded to whole vectors)
        size : ndarray, shape (n_channels, n_trials)
            Each row's mean absolute departure from its first sample; 0 for a flat row.
        """
        n_trials, n_channels, _ = epochs.shape
        width = len(self.starts) * LANES
        outputs = aligned(n_channels * n_trials * width).reshape(n_channels, n_trials, width)
        size = np.empty((n_channels, n_trials), np.float32)
        lead = max(0, -int(self.starts[0]))
        reach = lead + max(stop - first, int(self.starts[-1]) + self.depth)
        pitch = reach // 32 * 32 + 48  # An odd number of cache lines, so that rows do not collide.

        def project(first_trial: int, stop_trial: int) -> None:
            rows = aligned(_ROWS * pitch)
            rows[:] = 0
            matrix = self.panels, self.starts + lead, self.depth
            part = epochs[first_trial:stop_trial], first, stop
            _project(*part, demean, *matrix, rows, lead, first_trial, outputs, size)

        share(project, n_trials, outputs.size * self.depth)
        require_finite(size.T)
        return outputs, size


@kernel
def _project(
    epochs: NDArray,
    first: int,
    stop: int,
    demean: bool,
    panels: NDArray[np.float32],
    starts: NDArray[np.intp],
    depth: int,
    rows: NDArray[np.float32],
    lead: int,
    first_trial: int,
    outputs: NDArray[np.float32],
    size: NDArray[np.float32],
) -> None:
    """Copy eight rows at a time to the first-level cache, and run each panel over them."""
    n_trials, n_channels, n_samples = epochs.shape
    length, pitch = stop - first, len(rows) // _ROWS
    panel_size = depth * LANES if len(panels) > depth * LANES else 0
    for top in range(0, n_trials * n_channels, _ROWS):
        n_rows = min(_ROWS, n_trials * n_channels - top)
        for row in range(n_rows):
            trial, channel = divmod(top + row, n_channels)
            copy = rows[row * pitch + lead :]
            size[channel, first_trial + trial] = _copy(epochs[trial, channel, first:stop], copy)
            if demean:
                _demean(copy[:length])
        for panel in range(len(starts)):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros()
            ahead = (top + _ROWS) * n_samples + first + panel * depth
            for step in range(depth):
                if panel * depth + step < length:  # The next rows arrive during these sums.
                    prefetch(epochs, ahead + (step & 7) * n_samples + step)
                weights, at = load(panels, panel * panel_size + step * LANES), starts[panel] + step
                s0 = multiply_add(spread(rows, at), weights, s0)
                s1 = multiply_add(spread(rows, at + pitch), weights, s1)
                s2 = multiply_add(spread(rows, at + 2 * pitch), weights, s2)
                s3 = multiply_add(spread(rows, at + 3 * pitch), weights, s3)
                s4 = multiply_add(spread(rows, at + 4 * pitch), weights, s4)
                s5 = multiply_add(spread(rows, at + 5 * pitch), weights, s5)
                s6 = multiply_add(spread(rows, at + 6 * pitch), weights, s6)
                s7 = multiply_add(spread(rows, at + 7 * pitch), weights, s7)
            trial, channel = divmod(top, n_channels)
            for row, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                if row < n_rows:
                    store(outputs[channel, first_trial + trial], panel * LANES, sums)
                    channel += 1
                    if channel == n_channels:
                        trial, channel = trial + 1, 0


@kernel
def _copy(source: NDArray, copy: NDArray[np.float32]) -> np.float32:
    """Copy a row less its first sample, and give its mean absolute value."""
    offset, sizes = source[0], zeros()
    whole = len(source) // LANES * LANES
    for at in range(0, whole, LANES):
        values = load_less(source, at, offset)
        store(copy, at, values)
        sizes = add(sizes, absolute(values))
    size = total(sizes)
    for at in range(whole, len(source)):
        copy[at] = source[at] - offset
        size += abs(copy[at])
    return size / len(source)


@kernel
def _demean(row: NDArray[np.float32]) -> None:
    mean = np.float32(0)
    for at in range(len(row)):
        mean += row[at]
    mean /= np.float32(len(row))
    for at in range(len(row)):
        row[at] -= mean
