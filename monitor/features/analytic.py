"""The band-passed analytic signal: directly, and as a low-rank matrix."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics import biquads
from monitor.core.numerics.jit import kernel
from monitor.core.numerics.simd import aligned, padded
from monitor.features.projection import Projection

PAD_SAMPLES = 15  # What `sosfiltfilt` mirrors at each end, for two sections.
_MAX_ENTRIES = 20_000_000  # Past this, building the matrix costs more than it can save.


def analytic_signal(rows: NDArray, band: tuple[float, float], sfreq: float) -> NDArray:
    """Filter each row forward and back, then add its Hilbert transform, in float64.

    These are SciPy's `sosfiltfilt` and `hilbert`, without their slow import.
    """
    sections, centred = biquads.band_pass(band, sfreq), rows.astype(float) - rows[:, :1]
    rows = np.pad(centred, ((0, 0), (PAD_SAMPLES, PAD_SAMPLES)), "reflect", reflect_type="odd")
    for _ in range(2):
        rows = _filtered(sections, rows, rows[:, 0])[:, ::-1]
    return _hilbert(rows[:, PAD_SAMPLES:-PAD_SAMPLES])


def _hilbert(rows: NDArray) -> NDArray[np.complex128]:
    spectra, length = np.fft.rfft(rows), rows.shape[-1]
    spectra[..., 1 : (length + 1) // 2] *= 2
    return np.fft.ifft(spectra, length)


def _filtered(sections: NDArray, rows: NDArray, held: NDArray) -> NDArray[np.float64]:
    """Filter rows as if each had been at its `held` value for ever."""
    columns = np.array(rows.T, float, order="C")
    state = biquads.steady_state(sections, np.ones(1)).real * held
    _recur(sections, np.ascontiguousarray(state), columns)
    return columns.T


@kernel
def _recur(sections: NDArray, state: NDArray, columns: NDArray) -> None:
    for now in columns:
        for index in range(len(sections)):
            b0, b1, b2 = sections[index, 0], sections[index, 1], sections[index, 2]
            a1, a2 = sections[index, 4], sections[index, 5]
            near, far = state[0, index], state[1, index]
            for row in range(len(now)):
                given = now[row]
                now[row] = result = b0 * given + near[row]
                near[row] = b1 * given - a1 * result + far[row]
                far[row] = b2 * given - a2 * result


@dataclass(frozen=True)
class LowRank:
    """`analytic_signal` within a window, as a product of two thin matrices."""

    compress: Projection
    expand: NDArray[np.float32]  # Flat (rank, 2 * padded window): real, then imaginary parts.
    error: float  # The output's rms error, for white input of unit size.


@lru_cache(maxsize=8)
def low_rank(
    n_samples: int, first: int, stop: int, band: tuple[float, float], sfreq: float, tolerance: float
) -> LowRank | None:
    """Factor the map from an epoch to its analytic signal in `first:stop`; None if too large.

    `tolerance` is the share of white noise's output that the discarded rank may hold.
    """
    length = stop - first
    if 2 * length * n_samples > _MAX_ENTRIES:
        return None
    matrix = _operator(n_samples, first, stop, biquads.band_pass(band, sfreq))
    power, vectors = np.linalg.eigh(matrix @ matrix.T)
    power, vectors = np.maximum(power[::-1], 0), vectors[:, ::-1]
    discarded = np.append(np.cumsum(power[::-1])[::-1], 0)
    needed = int(np.argmax(discarded <= tolerance**2 * discarded[0]))
    rank = min(padded(needed), len(power))  # Whole panels cost no more.
    basis = vectors[:, :rank].T
    expand = aligned(padded(rank) * 2 * padded(length))
    expand[:] = 0
    expand.reshape(-1, 2, padded(length))[:rank, :, :length] = basis.reshape(rank, 2, length)
    rounding = 1e-12 * discarded[0]  # What float32 adds.
    error = float(np.sqrt((discarded[rank] + rounding) / length))
    return LowRank(Projection.dense((basis @ matrix).T), expand, error)


def _operator(n_samples: int, first: int, stop: int, sos: NDArray) -> NDArray[np.float64]:
    """Give the matrix of shape (2 * window, n_samples), by running each step's adjoint.

    That takes one pass for each output, where filtering unit impulses would take one for each
    of the far more numerous inputs.
    """
    response = _hilbert(np.eye(1, n_samples)[0])
    shifted = response[(np.arange(first, stop)[:, None] - np.arange(n_samples)) % n_samples]
    rows = np.pad(np.vstack([shifted.real, shifted.imag]), ((0, 0), (PAD_SAMPLES, PAD_SAMPLES)))
    # Each pass starts in the state that its first sample, held for ever, would have left.
    settling = _filtered(sos, np.zeros((1, rows.shape[1])), np.ones(1))[0]
    for _ in range(2):
        start = rows[:, ::-1] @ settling
        rows = _filtered(sos, rows, np.zeros(len(rows)))[:, ::-1]
        rows[:, 0] += start
    before, matrix, after = np.split(rows, [PAD_SAMPLES, -PAD_SAMPLES], axis=1)
    # The pads are the epoch's ends, mirrored about its first and last samples.
    matrix[:, 0] += 2 * before.sum(axis=1)
    matrix[:, 1 : PAD_SAMPLES + 1] -= before[:, ::-1]
    matrix[:, -1] += 2 * after.sum(axis=1)
    matrix[:, -PAD_SAMPLES - 1 : -1] -= after[:, ::-1]
    return np.ascontiguousarray(matrix)
