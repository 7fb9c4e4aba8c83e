"""A seed region, from a mask on any grid or from a sphere, as weights on a scan's voxels."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage

from monitor.core.errors import InputError
from monitor.research.imaging.scans import Scan, read_volume

RADIUS_MM = 6.0
_LARGEST_RADIUS_MM = 30.0
_LARGEST_ML = 300.0  # A sixth of a brain.


@dataclass(frozen=True)
class Seed:
    name: str
    centre_mm: NDArray[np.float64]
    shares: NDArray[np.float64]  # Of the seed, in each of the scan's voxels.

    def within(self, brain: NDArray[np.bool_], scan: Scan, notes: list[str]) -> NDArray[np.float64]:
        """Give weights on the brain's voxels, or refuse a seed that is mostly elsewhere."""
        weights = self.shares[brain]
        if (inside := weights.sum()) < 0.5:
            place = ", ".join(f"{value:.0f}" for value in self.centre_mm)
            raise InputError(
                f"{self.name}: the seed, centred at ({place}) mm, lies outside the brain of "
                f"{scan.path.name} ({inside:.0%} of it is inside). Give it in the scan's space."
            )
        if inside < 0.9:
            notes.append(f"only the {inside:.0%} of the seed that lies in the brain is used")
        return weights / inside


def read_seed(text: str, radius_mm: float | None, scan: Scan, notes: list[str]) -> Seed:
    """Read `--seed`: a mask's path, or `x,y,z` in mm."""
    if not re.fullmatch(r"[-+\u2212\d\s.,()\[\]]*", text):
        if radius_mm is not None:
            raise InputError("--radius is for a seed that is given as x,y,z, and this is a mask.")
        return _from_mask(Path(text), scan, notes)
    try:
        cells = re.split(r"[,\s]+", text.replace("\u2212", "-").strip("()[] "))
        numbers = [float(cell) for cell in cells]
    except ValueError:
        numbers = []
    if len(numbers) == 4 and radius_mm is None:
        radius_mm = numbers.pop()
    if len(numbers) != 3:
        raise InputError(
            f"--seed: cannot read {text!r}. Give a mask, or x,y,z in mm, such as -24,-32,22."
        )
    radius_mm = RADIUS_MM if radius_mm is None else radius_mm
    if not 0 < radius_mm <= _LARGEST_RADIUS_MM:
        raise InputError(
            f"The seed's radius must be over 0 and up to {_LARGEST_RADIUS_MM:g} mm; "
            f"got {radius_mm:g}."
        )
    cube = np.mgrid[-1:1:41j, -1:1:41j, -1:1:41j].reshape(3, -1).T
    points = numbers + radius_mm * cube[np.linalg.norm(cube, axis=1) <= 1]
    name = f"{radius_mm:g} mm around ({', '.join(f'{value:g}' for value in numbers)})"
    return Seed(name, np.array(numbers), _shares(points, np.ones(len(points)), scan))


def _from_mask(path: Path, scan: Scan, notes: list[str]) -> Seed:
    values, affine = read_volume(path)
    inside = values > 0
    if not inside.any():
        raise InputError(f"{path}: the seed is empty: no voxel is above 0. Outline it again.")
    weights = values[inside].astype(float)
    if (weights == weights.round()).all():  # Labels, and not probabilities.
        weights[:] = 1
    if (size_ml := inside.sum() * abs(np.linalg.det(affine)) / 1000) > _LARGEST_ML:
        raise InputError(
            f"{path}: the seed takes {size_ml:.0f} ml, so it is no single region. Give a mask "
            "that is 0 outside the seed."
        )
    if (n_parts := ndimage.label(inside, np.ones((3, 3, 3)))[1]) > 1:
        notes.append(f"the seed's {n_parts} separate parts are averaged; the paper maps each alone")
    if values.shape != scan.shape or not np.allclose(affine, scan.affine, atol=1e-3):
        notes.append("the seed is on another grid, and was resampled to the scan's")
    # Each voxel is split up and shared out. Sampling the mask could miss a small nodule.
    splits = np.ceil(2 * voxel_sizes(affine) / scan.voxel_mm.min()).astype(int)
    offsets = (np.argwhere(np.ones(splits)) + 0.5) / splits - 0.5
    points = apply_affine(affine, np.argwhere(inside)[:, None] + offsets).reshape(-1, 3)
    weights = np.repeat(weights, len(offsets))
    return Seed(path.name, np.average(points, 0, weights), _shares(points, weights, scan))


def _shares(points: NDArray, weights: NDArray, scan: Scan) -> NDArray[np.float64]:
    voxels = apply_affine(np.linalg.inv(scan.affine), points).round()
    seen = ((voxels >= 0) & (voxels < scan.shape)).all(axis=1)
    shares = np.zeros(scan.shape)
    np.add.at(shares, tuple(voxels[seen].astype(int).T), weights[seen] / weights.sum())
    return shares
