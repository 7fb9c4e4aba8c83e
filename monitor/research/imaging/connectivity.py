"""Correlate voxels with a seed, and test the correlations.

All series are held as weights on the cosines of the pass band. So filtering and the removal of
confounds are one regression, neither undoes the other, and the degrees of freedom can be counted.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

BAND_HZ = 0.01, 0.1
FWHM_MM = 6.0
N_COMPCOR = 5
N_SURROGATES = 999
ALPHA = 0.05
_SAMPLE = 20_000  # Voxels that suffice for a spectrum or a covariance.
_CHUNK = 8192
_WEAKEST = 0.3  # Of the median variance, in a direction that counts.


@dataclass(frozen=True)
class Correlations:
    """Each array has an entry for each voxel."""

    r: NDArray[np.float32]  # Pearson's, of the cleaned series.
    z: NDArray[np.float32]  # Of the whitened series: about standard normal by chance.
    p: NDArray[np.float64]  # Two-sided, corrected for all tested voxels; 1 for the others.
    dof: int


def band_cosines(n_volumes: int, tr_s: float) -> NDArray[np.float64]:
    """Give the orthonormal cosines of the pass band, of shape (volumes, cosines)."""
    orders = np.arange(n_volumes)
    hz = orders / (2 * n_volumes * tr_s)
    chosen = orders[(hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1])]
    return np.sqrt(2 / n_volumes) * np.cos(np.pi * np.outer(orders + 0.5, chosen) / n_volumes)


def nuisance(cosines: NDArray[np.float64], confounds: list[NDArray]) -> NDArray[np.float64]:
    """Give an orthonormal basis of what drift and the confounds put into the band."""
    time = np.linspace(-1, 1, len(cosines))
    series = np.array([time, time**2, *(each for each in confounds if np.ptp(each))])
    weights = unit(series - series.mean(axis=1, keepdims=True)) @ cosines
    if not weights.size:
        return weights.T[:, :0]
    vectors, sizes, _ = linalg.svd(weights.T, full_matrices=False)
    return vectors[:, sizes > 1e-5]  # A slow cosine, or a repeated column, costs nothing.


def with_compcor(basis: NDArray[np.float64], noise: NDArray[np.float32]) -> NDArray[np.float64]:
    """Add the principal components of voxels that hold no neural signal (Behzadi 2007)."""
    rest = unit(without(basis, noise.astype(float)))
    return np.column_stack([basis, linalg.eigh(rest.T @ rest)[1][:, -N_COMPCOR:]])


def smooth(volume: NDArray, brain: NDArray[np.bool_], voxel_mm: NDArray) -> NDArray[np.float32]:
    """Smooth the brain's voxels, and let nothing in from outside. Edges lose some amplitude."""
    box = ndimage.find_objects(brain.view(np.uint8))[0]
    inside = np.where(brain[box], volume[box], np.float32(0))
    sigma = FWHM_MM / np.sqrt(8 * np.log(2)) / voxel_mm
    return ndimage.gaussian_filter(inside, sigma, output=np.float32, mode="constant")[brain[box]]


def unit(rows: NDArray) -> NDArray:
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.divide(rows, lengths, out=np.zeros_like(rows), where=lengths > 0)


def without(basis: NDArray, rows: NDArray) -> NDArray:
    basis = basis.astype(rows.dtype)
    return rows - (rows @ basis) @ basis.T


def correlate(
    voxels: NDArray[np.float32], seed: NDArray, basis: NDArray, tested: NDArray[np.bool_]
) -> Correlations:
    """Correlate `voxels`, of shape (voxels, cosines), with `seed`, once `basis` is removed.

    A surrogate seed has the seed's spectrum with random signs, so it has its autocorrelation.
    Its largest correlation with any tested voxel is one draw of what chance can do in this scan.
    """
    r = unit(without(basis, voxels)) @ unit(without(basis, seed)).astype(np.float32)
    chosen = np.flatnonzero(tested)
    whiten, kept = _whitener(voxels[chosen[:: max(1, len(chosen) // _SAMPLE)]], basis)
    white_seed = unit(seed @ whiten)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (N_SURROGATES, len(seed)))
    surrogates = unit((signs * (kept @ white_seed)) @ kept).astype(np.float32)
    white = unit(voxels @ whiten.astype(np.float32))
    largest = np.zeros(N_SURROGATES, np.float32)
    for start in range(0, len(chosen), _CHUNK):
        by_chance = white[chosen[start : start + _CHUNK]] @ surrogates.T
        largest = np.maximum(largest, abs(by_chance).max(axis=0))
    found = white @ white_seed.astype(np.float32)
    p = (1 + N_SURROGATES - np.searchsorted(np.sort(largest), abs(found))) / (1 + N_SURROGATES)
    dof = kept.shape[1] - 1
    z = np.arctanh(found.clip(-0.999999, 0.999999)) * np.float32(max(dof - 1, 0) ** 0.5)
    return Correlations(r, z, np.where(tested, p, 1.0), dof)


def _whitener(sample: NDArray[np.float32], basis: NDArray) -> tuple[NDArray, NDArray]:
    """Give the matrix that cleans and whitens a series, and the axes of the result.

    Removing confounds mixes frequencies. Unless they are about equally strong by then, the
    surrogates come out whiter than the seed, and chance is underrated.
    """
    rows = sample / np.linalg.norm(without(basis, sample), axis=1, keepdims=True).clip(1e-30)
    covariance = rows.T.astype(float) @ rows
    gains = np.ones(len(covariance))
    for _ in range(4):
        kept = linalg.null_space((gains[:, None] * basis).T)
        rest = kept @ kept.T * gains
        power = np.einsum("ij,ij->i", rest @ covariance, rest) / (kept**2).sum(axis=1).clip(1e-9)
        # Bounded, so that a band which an earlier filter emptied is not blown up.
        gains /= np.sqrt(power.clip(1e-9 * power.max()))
        gains = np.minimum(gains, 3 * np.percentile(gains, 25))
    kept = linalg.null_space((gains[:, None] * basis).T)
    scaled = gains[:, None] * kept
    # Earlier denoising leaves directions that are empty or weak in every voxel. The empty ones
    # are no degrees of freedom, and the weak ones are restored. Strong ones may be networks.
    power, axes = linalg.eigh(scaled.T @ covariance @ scaled)
    power /= np.median(power[power > 1e-3 * np.percentile(power, 90)])
    axes, power = axes[:, power > _WEAKEST], power[power > _WEAKEST]
    return scaled @ axes / np.sqrt(np.minimum(power, 1)), kept @ axes
