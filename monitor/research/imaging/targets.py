"""From a resting scan and a seed to a connected target and a control target."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from monitor.core.errors import InputError
from monitor.core.text import counted
from monitor.research.imaging import connectivity
from monitor.research.imaging.anatomy import REACH_MM, Anatomy, Space, avoided, find_anatomy
from monitor.research.imaging.confounds import read_confounds
from monitor.research.imaging.connectivity import ALPHA, N_COMPCOR, Correlations
from monitor.research.imaging.scans import Scan, open_scan, read_band
from monitor.research.imaging.seeds import Seed, read_seed

APART_MM = 25.0
_BESIDE_MM = 15.0  # Nearer voxels share a region's signal through blur alone.
_MIN_DOF = 12
_MIN_NOISE_VOXELS = 30
_SHORT_S = 300
_UNCORRECTED_Z = 1.96


@dataclass(frozen=True)
class Request:
    """What the user says about a scan."""

    bold: Path
    seed: str
    radius_mm: float | None = None
    confounds: Path | None = None
    tr_s: float | None = None
    mask: Path | None = None
    space: Space | None = None


@dataclass(frozen=True)
class Targeting:
    scan: Scan
    seed: Seed
    anatomy: Anatomy
    found: Correlations
    confounds: list[str]
    targets: dict[str, int]  # Places among the brain's voxels, by name.
    reason: str | None  # Why a target is missing.
    series: dict[str, NDArray[np.float64]]  # Cleaned, of the seed and each target.
    notes: list[str]

    def volume(self, values: NDArray, outside: float = 0) -> NDArray:
        """Put a value for each of the brain's voxels on the scan's grid."""
        return _volume(self.anatomy, values, outside)


def find_targets(request: Request) -> Targeting:
    notes: list[str] = []
    scan = open_scan(request.bold, request.tr_s, notes)
    cosines = connectivity.band_cosines(scan.n_volumes, scan.tr_s)
    _check_length(scan, cosines.shape[1] - 2 - N_COMPCOR - 1, "drift and CompCor")
    confounds = read_confounds(request.confounds, scan.n_volumes) if request.confounds else {}
    basis = connectivity.nuisance(cosines, list(confounds.values()))
    removed = f"drift, CompCor and {counted(len(confounds), 'confound')}"
    _check_length(scan, cosines.shape[1] - basis.shape[1] - N_COMPCOR - 1, removed)
    seed = read_seed(request.seed, request.radius_mm, scan, notes)

    band = read_band(scan, cosines)
    anatomy = find_anatomy(scan, band, request.mask, request.space)
    weights = seed.within(anatomy.brain, scan, notes)
    tested = _distance_mm(scan, anatomy, weights > 0) > _BESIDE_MM
    # Nodules lie in white matter, so CompCor would remove the seed's own signal if let near it.
    if (anatomy.noise & tested).sum() < _MIN_NOISE_VOXELS:
        raise InputError(
            f"{scan.path}: it holds too little deep white matter, away from the seed, for "
            "CompCor. Give a scan of the whole brain, and a smaller seed."
        )
    voxels = band.weights[anatomy.brain]
    basis = connectivity.with_compcor(basis, voxels[anatomy.noise & tested])
    signal = weights[weights > 0] @ voxels[weights > 0]  # Before smoothing, so it is the seed's.
    if np.linalg.norm(connectivity.without(basis, signal)) <= 1e-4 * np.linalg.norm(signal):
        raise InputError(
            f"{seed.name}: nothing is left of the seed's signal once {removed} are removed. "
            "Leave the seed's own series out of the confounds."
        )
    for index, volume in enumerate(np.moveaxis(band.weights, -1, 0)):
        voxels[:, index] = connectivity.smooth(volume, anatomy.brain, scan.voxel_mm)
    del band, volume
    found = connectivity.correlate(voxels, signal, basis, tested)
    _check_length(scan, found.dof, f"{removed}, and what was filtered out before,")

    targets, reason = _choose(scan, anatomy, found, tested, notes)
    chosen = {"seed": signal} | {name: voxels[index] for name, index in targets.items()}
    series = {name: cosines @ connectivity.without(basis, each) for name, each in chosen.items()}
    if (length_s := scan.n_volumes * scan.tr_s) < _SHORT_S:
        notes.append(f"the scan lasts {length_s / 60:.1f} minutes; the paper's lasted 6.4")
    if not confounds:
        notes.append("no --confounds were given, so only CompCor stands against head motion")
    if anatomy.space == "image":
        notes.append(
            "outside MNI space, cortex and the avoided regions are guessed from the brain's "
            "outline: check each target on the person's anatomy"
        )
    return Targeting(scan, seed, anatomy, found, list(confounds), targets, reason, series, notes)


def _check_length(scan: Scan, dof: int, removed: str) -> None:
    if dof < _MIN_DOF:
        raise InputError(
            f"{scan.path}: too few volumes. Its {scan.n_volumes}, {scan.tr_s:g} s apart, leave "
            f"{max(dof, 0)} degrees of freedom in the band once {removed} are removed, and "
            f"{_MIN_DOF} are needed. Give a longer scan (5 minutes or more) or fewer confounds."
        )


def _volume(anatomy: Anatomy, values: NDArray, outside: float = 0) -> NDArray:
    volume = np.full(anatomy.brain.shape, outside, values.dtype)
    volume[anatomy.brain] = values
    return volume


def _distance_mm(scan: Scan, anatomy: Anatomy, region: NDArray[np.bool_]) -> NDArray[np.float64]:
    return ndimage.distance_transform_edt(~_volume(anatomy, region), scan.voxel_mm)[anatomy.brain]


def _choose(
    scan: Scan, anatomy: Anatomy, found: Correlations, tested: NDArray[np.bool_], notes: list[str]
) -> tuple[dict[str, int], str | None]:
    def around(values: NDArray) -> NDArray[np.float32]:
        """Average over a neighbourhood, since a coil excites more than a voxel."""
        total, size = (
            connectivity.smooth(_volume(anatomy, each), anatomy.brain, scan.voxel_mm)
            for each in (values, np.ones_like(values))
        )
        return total / size

    significant = found.p <= ALPHA
    connected = significant & (found.z > 0) & (found.r > 0)
    allowed = anatomy.cortex & (anatomy.depth_mm <= REACH_MM) & ~avoided(anatomy.atlas_mm) & tested
    if not connected.any():
        return {}, "nothing is significantly connected to the seed"
    if not (connected & allowed).any():
        return {}, (
            "nothing is significantly connected to the seed in cortex that a coil can reach; "
            f"the {counted(int(connected.sum()), 'connected voxel')} are too deep or in an "
            "avoided region"
        )
    strength = around(found.z)
    target = int(np.where(connected & allowed, strength, -np.inf).argmax())
    apart_mm = np.linalg.norm(anatomy.places_mm - anatomy.places_mm[target], axis=1)
    if apart_mm[np.where(connected, strength, -np.inf).argmax()] > 10:
        notes.append("the strongest connection is too deep or in an avoided region")

    free = allowed & (apart_mm >= APART_MM) & (abs(found.z) < _UNCORRECTED_Z)
    free &= _distance_mm(scan, anatomy, significant) >= _BESIDE_MM
    if not free.any():
        reason = f"no cortex within reach and {APART_MM:g} mm away is free of connectivity"
        return {"connected": target}, reason
    # One motor threshold sets the dose at both sites, so they should be alike but for the link.
    x = anatomy.atlas_mm[:, 0]
    wishes = {
        "in the connected target's hemisphere": x * np.copysign(1, x[target]) >= 10,
        "at the connected target's depth": abs(anatomy.depth_mm - anatomy.depth_mm[target]) <= 3,
        "10 mm clear of the avoided regions": ~avoided(anatomy.atlas_mm, 10),
    }
    for wish, met in wishes.items():
        if (free & met).any():
            free &= met
        else:
            notes.append(f"no control target could be found {wish}")
    control = int(np.where(free, around(found.z**2), np.inf).argmin())
    return {"connected": target, "control": control}, None
