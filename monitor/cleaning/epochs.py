"""Repair, bridge and filter a block's stretches, and cut them into resampled epochs."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.bridging import bridge
from monitor.cleaning.damage import rails, repair
from monitor.cleaning.filters import filter_backward
from monitor.core.block import Block
from monitor.core.sampling import Window, window_samples
from monitor.core.schedule import Cleaning

_CHUNK_SAMPLES = 4_000_000  # Bounds the float64 copies that filtering makes.


@dataclass(frozen=True)
class Epochs:
    """Filtered epochs of the pulses that have enough data around them."""

    data: NDArray[np.float32]  # Of shape (epochs, channels, samples).
    sfreq: float
    tmin: float
    pulses: NDArray[np.intp]  # Each epoch's place among the block's pulses.
    damaged: NDArray[np.bool_]  # Of shape (epochs, channels).
    shortened: bool  # The file's own epochs are shorter than the span that was asked for.

    @property
    def times(self) -> NDArray[np.float64]:
        return self.tmin + np.arange(self.data.shape[2]) / self.sfreq


def cut_epochs(
    block: Block, chosen: list[int], span: Window, window: Window, settings: Cleaning
) -> Epochs:
    """Cut `span` around the chosen pulses; from short stored epochs, `window` at least."""
    sfreq = min(block.sfreq, settings.resample_hz)
    step = block.sfreq / sfreq
    samples = np.array([block.pulses[index].sample for index in chosen])
    homes = np.array([block.pulses[index].stretch for index in chosen])
    lengths = np.array([stretch.shape[1] for stretch in block.stretches])[homes]
    before, after = samples // step, (lengths - 1 - samples) // step + 1
    wanted = math.floor(span[0] * sfreq), window_samples(span, sfreq)[1] + 1
    first, stop = wanted
    if block.epoched and np.mean((before >= -first) & (after >= stop)) < 0.5:
        needed = window_samples(window, sfreq)
        holds = (before >= -needed[0]) & (after >= needed[1])
        holds |= not holds.any()  # Then shorter windows may still be measured.
        first, stop = max(first, -_most(before[holds])), min(stop, _most(after[holds]))
    fits = (before >= -first) & (after >= stop)
    samples, homes = samples[fits], homes[fits]
    # Counted from each pulse's own sample, so that resampling adds no jitter.
    offsets = np.arange(first, stop) * step
    data = np.empty((len(samples), len(block.channels), len(offsets)), np.float32)
    damaged = np.empty(data.shape[:2], bool)
    limits = rails(block.stretches)
    for home in np.unique(homes):
        stretch, rows = block.stretches[home], np.flatnonzero(homes == home)
        artifacts = block.artifacts(int(home))
        places = samples[rows, None] + offsets
        n_channels = max(1, _CHUNK_SAMPLES // max(stretch.shape[1], places.size))
        for top in range(0, len(stretch), n_channels):
            part = slice(top, top + n_channels)
            values = stretch[part].astype(float)
            mask = repair(values, limits[part], block.sfreq)
            if settings.bridge_s:
                for sample in artifacts:
                    bridge(values, mask, sample, settings.bridge_s, block.sfreq, settings.mains_hz)
            filtered = filter_backward(values, block.sfreq, settings)
            data[rows, part] = _read_at(filtered, places).transpose(1, 0, 2)
            for row, (left, right) in zip(rows, places[:, [0, -1]].astype(int), strict=True):
                damaged[row, part] = mask[:, left : right + 1].any(axis=1)
    shortened = first > wanted[0] + 1 or stop < wanted[1] - 2
    return Epochs(data, sfreq, first / sfreq, np.array(chosen)[fits], damaged, shortened)


def _most(room: NDArray) -> int:
    """Give the room that nearly all pulses have; alignment leaves each a little different."""
    return int(np.quantile(room, 0.1, method="lower"))


def _read_at(data: NDArray[np.float64], places: NDArray[np.float64]) -> NDArray[np.float64]:
    """Interpolate linearly, which is enough after a low-pass far below the new rate."""
    below = places.astype(int)
    values, fraction = data[:, below], places - below
    if fraction.any():
        values += (data[:, np.minimum(below + 1, data.shape[1] - 1)] - values) * fraction
    return values
