"""Simulated resting fMRI in the MNI template's brain, where a patch of cortex follows a seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
from nilearn import datasets
from numpy.typing import NDArray
from scipy import signal

Place = tuple[float, float, float]
SEED_MM: Place = (-26, -34, 22)  # Beside the left lateral ventricle, where nodules lie.
PATCH_MM: Place = (-42, -58, 50)
_LEVEL, _NOISE = 1000.0, 10.0


@dataclass(frozen=True)
class SimulatedScan:
    bold: Any  # NIfTI images, both.
    seed: Any
    motion: NDArray[np.float64]  # Of shape (volumes, 6).


def resting_scan(
    rng: np.random.Generator,
    *,
    voxel_mm: int = 4,
    n_volumes: int = 200,
    tr_s: float = 2.0,
    patches_mm: Sequence[Place] = (PATCH_MM,),
    coupling: float = 0.7,
    memory: tuple[float, float] = (0.2, 0.6),
    disturbed: bool = False,
) -> SimulatedScan:
    """Simulate a scan. Without patches it is pure noise.

    The seed and the patches, of 8 mm radius, share a slow signal that is `coupling` times as
    large as a voxel's noise. The noise's lag-one autocorrelation runs from `memory[0]` in white
    matter to `memory[1]` in grey matter and the seed. If `disturbed`, each voxel drifts, the
    whole brain breathes, and motion moves the seed together with a decoy in the other hemisphere.
    """
    brain, grey, affine = _brain(voxel_mm)
    places = nib.affines.apply_affine(affine, np.argwhere(brain))

    def near(centre: Place, radius_mm: float) -> NDArray[np.bool_]:
        return np.linalg.norm(places - centre, axis=1) <= radius_mm

    def slow(count: int) -> NDArray[np.float64]:
        white = rng.standard_normal((count, n_volumes + 50))
        series = signal.lfilter([1], [1, -np.exp(-tr_s / 8)], white)[:, 50:]
        return (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)

    seed = near(SEED_MM, 6)
    carried = np.interp(np.where(seed, 1, grey), (0, 1), memory).astype(np.float32)
    data = rng.standard_normal((n_volumes, len(places)), np.float32)
    for volume in range(1, n_volumes):
        data[volume] = carried * data[volume - 1] + np.sqrt(1 - carried**2) * data[volume]
    if patches_mm:
        network = np.any([seed, *(near(centre, 8) for centre in patches_mm)], axis=0)
        data[:, network] += coupling * slow(1).T
    motion = slow(6).T
    if disturbed:
        time = np.linspace(-1, 1, n_volumes)
        courses = np.column_stack([time, time**2, slow(1).T, motion]).astype(np.float32)
        sizes = rng.normal([3, 1, 1, *[0] * 6], [2, 1, 0.3, *[0.3] * 6], (len(places), 9))
        sizes[seed | near((40, 20, 46), 10), 3] += 2
        data += courses @ sizes.T.astype(np.float32)
    volumes = np.zeros((*brain.shape, n_volumes), np.float32, order="F")
    for volume, values in enumerate(data):
        volumes[..., volume][brain] = _LEVEL * (0.8 + 0.2 * grey) + _NOISE * values
    mask = np.zeros(brain.shape, np.uint8)
    mask[brain] = seed
    bold = nib.Nifti1Image(volumes, affine)
    bold.header.set_zooms((voxel_mm,) * 3 + (tr_s,))
    bold.header.set_xyzt_units("mm", "sec")
    return SimulatedScan(bold, nib.Nifti1Image(mask, affine), 0.1 * motion)


@cache
def _brain(voxel_mm: int) -> tuple[NDArray[np.bool_], NDArray[np.float64], NDArray[np.float64]]:
    """Give the brain's mask, the share of grey matter in its voxels, and the affine."""
    t1, grey = datasets.load_mni152_template(1), datasets.load_mni152_gm_template(1)
    every = (slice(None, None, voxel_mm),) * 3
    brain = np.asarray(t1.dataobj)[every] > 0.2
    return brain, np.asarray(grey.dataobj)[every][brain], t1.affine @ np.diag([voxel_mm] * 3 + [1])
