"""Samples with no gap between them: in memory, or left in their file because they are many."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_PIECE_SAMPLES = 250_000  # Of all channels together: few enough to stay in the cache.


@dataclass(frozen=True)
class OnDisk:
    """Stands for an array of shape (channels, samples). Slicing it reads that part."""

    shape: tuple[int, int]
    first: int  # In the file's samples.
    read: Callable[[slice, int, int], NDArray[np.float32]]  # Channels, and the file's samples.

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.float32]:
        first, stop, step = key[1].indices(self.shape[1])
        return self.read(key[0], self.first + first, self.first + max(first, stop))[:, ::step]


Stretch = NDArray[np.float32] | OnDisk


def pieces(stretch: Stretch, n_channels: int, sfreq: float) -> list[tuple[int, int]]:
    """Give the first and stop sample of the pieces in which to go through some channels."""
    step, lead = max(1, _PIECE_SAMPLES // n_channels), 0
    if isinstance(stretch, OnDisk) and sfreq < 8 * step:
        # Most files' records divide a second, so that none is then read twice.
        step = max(1, round(step / sfreq)) * max(1, round(sfreq))
        lead = stretch.first % step
    return list(pairwise([0, *range(step - lead, stretch.shape[1], step), stretch.shape[1]]))
