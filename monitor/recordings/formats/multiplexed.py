"""Read samples that a file keeps as one plain array, most often with the channels interleaved."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics.jit import kernel, share

_TILE_SAMPLES = 128  # So many samples of every channel stay in the cache while they are turned.
_PIECE_SAMPLES = 4_000_000  # Of all channels together. Mapped pages count as memory in use.


def sample_readers(
    samples: Callable[[], NDArray], gains: NDArray
) -> tuple[
    Callable[[Sequence[int], int, int], NDArray[np.float64]],
    Callable[[Sequence[int], int, NDArray, NDArray[np.float32]], None] | None,
]:
    """Give a recording's `read` and `read_into`, for samples of shape (channels, samples)."""

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.float64]:
        with np.errstate(invalid="ignore"):
            return samples()[list(chosen), first:stop] * gains[list(chosen), None]

    def read_into(chosen: Sequence[int], first: int, factors: NDArray, out: NDArray) -> None:
        _read_multiplexed(samples, np.array(chosen), first, gains[list(chosen)] * factors, out)

    stored = samples()
    return read, read_into if stored.T.flags.c_contiguous and stored.dtype.isnative else None


def _read_multiplexed(
    samples: Callable[[], NDArray], chosen: NDArray, first: int, factors: NDArray, out: NDArray
) -> None:
    """Fill `out` with the chosen channels from sample `first` on, each times its factor."""
    n_channels, n_samples = samples().shape
    # The kernel checks no bounds.
    if chosen.max() >= n_channels:
        raise ValueError(f"it holds only {n_channels} channels")
    if not 0 <= first <= n_samples - out.shape[1]:
        raise ValueError(f"{out.shape[1]} samples from {first} are not among its {n_samples}")
    piece = max(1, _PIECE_SAMPLES // n_channels)

    def read_part(start: int, stop: int) -> None:
        for at in range(start, stop, piece):
            rows = np.asarray(samples()).T[first + at : first + min(at + piece, stop)]
            _transpose(rows, chosen, factors, out, at)

    if out.size:
        share(read_part, out.shape[1], out.size)


@kernel
def _transpose(rows: NDArray, chosen: NDArray, factors: NDArray, out: NDArray, at: int) -> None:
    for top in range(0, len(rows), _TILE_SAMPLES):
        for index in range(len(chosen)):
            source = rows[top : top + _TILE_SAMPLES, chosen[index]]
            target, factor = out[index, at + top :], factors[index]
            for sample in range(len(source)):
                target[sample] = source[sample] * factor
