"""Samples that are not EEG: missing, flat or clipped."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.jit import kernel

_FLAT_S = 0.1
_CLIPPED_S = 0.01


def rails(stretches: tuple[NDArray[np.float32], ...]) -> NDArray[np.float64]:
    """Give each channel's lowest and highest value in a block, as (channels, 2)."""
    lows = np.fmin.reduce([np.fmin.reduce(stretch, axis=1) for stretch in stretches])
    highs = np.fmax.reduce([np.fmax.reduce(stretch, axis=1) for stretch in stretches])
    return np.column_stack([lows, highs]).astype(float)


def repair(data: NDArray[np.float64], limits: NDArray[np.float64], sfreq: float) -> NDArray:
    """Give the mask of damaged samples. Missing ones are filled in place, for the filters."""
    damaged = ~np.isfinite(data)
    for channel in np.flatnonzero(damaged.any(axis=1)):
        holes, row = damaged[channel], data[channel]
        known = np.flatnonzero(~holes)
        row[holes] = np.interp(np.flatnonzero(holes), known, row[known]) if len(known) else 0
    flat, clipped = max(8, round(_FLAT_S * sfreq)), max(3, round(_CLIPPED_S * sfreq))
    _mark_runs(data, limits, flat, clipped, damaged)
    return damaged


@kernel
def _mark_runs(data: NDArray, limits: NDArray, flat: int, clipped: int, damaged: NDArray) -> None:
    """Mark runs of one value: `flat` samples of any, or `clipped` samples of a limit."""
    for channel in range(len(data)):
        row, first = data[channel], 0
        for sample in range(1, len(row) + 1):
            if sample < len(row) and row[sample] == row[first]:
                continue
            at_limit = row[first] == limits[channel, 0] or row[first] == limits[channel, 1]
            if sample - first >= (clipped if at_limit else flat):
                for index in range(first, sample):
                    damaged[channel, index] = True
            first = sample
