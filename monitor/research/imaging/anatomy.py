"""Whether a scan is in MNI space, and where its brain, its cortex and its deep tissue lie."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec, obliquity
from nilearn import datasets
from numpy.typing import NDArray
from scipy import ndimage

from monitor.core.errors import InputError
from monitor.research.imaging.scans import Band, Scan, read_volume

Space = Literal["MNI", "image"]
REACH_MM = 20.0  # Under the brain's outer surface, which is some 15 mm under the scalp.
_CORE_MM = 26.0  # Deeper than smoothing can carry a signal from cortex within reach.
_STEP_MM = 2.0
_BRAIN_ML = 500, 4200  # From a child's brain to an adult's whole head.
_SPACE_CODES = {1: "scanner", 3: "Talairach", 5: "another template's"}


class Volume(NamedTuple):
    values: NDArray
    affine: NDArray[np.float64]

    def at(self, places_mm: NDArray, order: int = 1) -> NDArray[np.float32]:
        voxels = np.moveaxis(apply_affine(np.linalg.inv(self.affine), places_mm), -1, 0)
        return ndimage.map_coordinates(self.values, voxels, np.float32, order, "grid-constant")

    def places(self) -> NDArray[np.float64]:
        """Give the coordinates of the voxels that are not 0."""
        return apply_affine(self.affine, np.argwhere(self.values))


class Template(NamedTuple):
    t1: Volume
    brain: Volume
    depth: Volume
    grey: Volume
    noise: Volume  # White matter and ventricles, well away from grey matter.


@dataclass(frozen=True)
class Anatomy:
    """All arrays but `brain` and `background` have an entry for each of the brain's voxels."""

    space: Space
    evidence: str  # For the space.
    brain: NDArray[np.bool_]
    places_mm: NDArray[np.float64]
    atlas_mm: NDArray[np.float64]  # In MNI space; only a rough guess if the scan is not.
    depth_mm: NDArray[np.float32]  # Under the surface that a coil can face.
    cortex: NDArray[np.bool_]
    noise: NDArray[np.bool_]  # Where CompCor looks.
    background: Volume


def avoided(atlas_mm: NDArray, margin_mm: float = 0) -> NDArray[np.bool_]:
    """Mark where a pulse would twitch the muscles of the temple, the forehead or the neck."""
    x, y, z = atlas_mm.T
    # The Sylvian fissure climbs towards the back. In front, the muscle reaches above it.
    fissure = np.clip(10 - 0.4 * y, 10, 25)
    temporal = (abs(x) > 35 - margin_mm) & (y > -72 - margin_mm) & (z < fissure + margin_mm)
    return temporal | (y > 50 - margin_mm) | (z < -10 + margin_mm)


@cache
def template() -> Template:
    """Load the ICBM 2009 template that nilearn ships."""
    first = datasets.load_mni152_template(1)
    images = first, datasets.load_mni152_gm_template(1), datasets.load_mni152_wm_template(1)
    t1, grey, white = (np.asarray(image.dataobj, np.float32) for image in images)
    coarse, affine = np.s_[::2, ::2, ::2], first.affine @ np.diag([2, 2, 2, 1])
    brain = Volume(ndimage.binary_fill_holes(t1[coarse] > 0.2), affine)
    pure = (white[coarse] > 0.9) | (grey[coarse] + white[coarse] < 0.2)
    noise = Volume(ndimage.binary_erosion(pure & brain.values), affine)
    return Template(
        Volume(t1, first.affine), brain, _depth(brain), Volume(grey, first.affine), noise
    )


def find_anatomy(scan: Scan, band: Band, mask: Path | None, claim: Space | None) -> Anatomy:
    """Use the template's anatomy if the scan is in its space, else the brain's own outline."""
    outline = _outline(band) if mask is None else _given_outline(mask, scan) & band.varies
    seen = outline.mean() < 0.9  # A scan that is alike everywhere shows no brain.
    misfit = _misfit(scan, outline, seen)
    if claim == "MNI" and misfit:
        raise InputError(
            f"{scan.path}: it is not in MNI space: {misfit}. Normalise it, or omit --space."
        )
    doubt = "--space says so" if claim == "image" else misfit or (not claim and _doubt(scan))
    if doubt:
        size_ml = outline.sum() * np.prod(scan.voxel_mm) / 1000
        if not seen or not _BRAIN_ML[0] < size_ml < _BRAIN_ML[1]:
            raise InputError(
                f"{scan.path}: it is not in MNI space ({doubt}), and no whole brain can be made "
                f"out in it. Normalise it, or give a mask of the whole brain with --mask."
            )
        return _own_anatomy(scan, band, outline, doubt)
    known, brain = template(), outline.copy()
    brain[outline] = known.brain.at(scan.places(outline)) >= 0.5
    places = scan.places(brain)
    depth = known.depth.at(places)
    noise = (known.noise.at(places) > 0.9) & (depth > _CORE_MM)
    evidence = "its brain fits the template" if seen else "its grid covers the template"
    cortex = known.grey.at(places) > 0.3
    return Anatomy("MNI", evidence, brain, places, places, depth, cortex, noise, known.t1)


def _outline(band: Band) -> NDArray[np.bool_]:
    """Find the voxels that carry signal. Of a scan that has lost its mean, all that vary do."""
    level = np.percentile(band.mean[band.varies], 95)
    swing = np.median(abs(band.weights[..., -1][band.varies]))
    if level < 10 * swing:
        return band.varies
    bright = band.varies & (band.mean > 0.25 * level)
    # Opening cuts the threads that tie the eyes and the scalp to the brain.
    parts, count = ndimage.label(ndimage.binary_opening(bright, border_value=1))
    if not count:
        return bright
    largest = parts == np.bincount(parts[parts > 0]).argmax()
    return ndimage.binary_fill_holes(ndimage.binary_dilation(largest) & bright) & band.varies


def _given_outline(path: Path, scan: Scan) -> NDArray[np.bool_]:
    values, affine = read_volume(path)
    everywhere = scan.places(np.ones(scan.shape, bool))
    outline = Volume(values > 0, affine).at(everywhere).reshape(scan.shape) >= 0.5
    if not outline.any():
        raise InputError(
            f"{path}: the brain mask is empty within {scan.path.name}. Give this scan's mask."
        )
    return outline


def _misfit(scan: Scan, outline: NDArray[np.bool_], seen: bool) -> str | None:
    """Say how the scan's geometry rules MNI space out, if it does."""
    expected = template().brain.places()
    in_view = expected[Volume(np.ones(scan.shape, bool), scan.affine).at(expected, 0) > 0]
    if len(in_view) < 0.4 * len(expected):
        return f"its field of view holds only {len(in_view) / len(expected):.0%} of the template"
    if (covered := Volume(outline, scan.affine).at(in_view, 0).mean()) < 0.72:
        return f"its brain fills only {covered:.0%} of the template"
    if seen and (off := np.linalg.norm(scan.places(outline).mean(0) - in_view.mean(0))) > 14:
        return f"its brain is centred {off:.0f} mm from the template's"
    return None


def _doubt(scan: Scan) -> str | None:
    """Say what in the name or header speaks against MNI space. A brain can fit by chance."""
    header = scan.image.header
    code = int(header["sform_code"] or header["qform_code"])
    named = re.search(r"(?:^|_)space-([a-z\d]+)", scan.path.name, re.IGNORECASE)
    if named:
        is_mni = named[1].upper().startswith(("MNI152", "IXI549")) or named[1].upper() == "MNI"
        return None if is_mni else f"its name says {named[0].lstrip('_')}"
    if code in _SPACE_CODES:
        return f"its header says {_SPACE_CODES[code]} coordinates"
    if code != 4 and np.degrees(obliquity(scan.affine)).max() > 0.5:
        return "its slices are oblique, as a scanner's are"
    return None


def _own_anatomy(scan: Scan, band: Band, brain: NDArray[np.bool_], why: str) -> Anatomy:
    places = scan.places(brain)
    corner = places.min(axis=0) - 10
    grid = np.indices(((np.ptp(places, axis=0) + 20) / _STEP_MM).astype(int)).transpose(1, 2, 3, 0)
    upright = Volume(brain, scan.affine).at(corner + _STEP_MM * grid) >= 0.5
    depth = _depth(Volume(upright, from_matvec(_STEP_MM * np.eye(3), corner))).at(places)
    # The lobes are guessed by stretching the template over the brain. Scans often lack the
    # cerebellum, so height is counted from the top, and scaled like length and width.
    (low, high), (first, last) = (
        np.percentile(each, [0.5, 99.5], axis=0) for each in (places, template().brain.places())
    )
    scale = (last - first) / (high - low)
    scale[2] = scale[:2].mean()
    atlas = last + (places - high) * scale
    noise = (depth > _CORE_MM) & (template().noise.at(atlas) > 0.5)
    background = Volume(band.mean if band.mean[brain].min() > 0 else brain, scan.affine)
    return Anatomy("image", why, brain, places, atlas, depth, depth > 2, noise, background)


def _depth(brain: Volume) -> Volume:
    """Give each voxel's distance from the top or the sides of a brain on an upright 2 mm grid."""
    # No coil goes under the brain or into a fissure, so both are filled.
    solid = np.maximum.accumulate(brain.values[..., ::-1], axis=2)[..., ::-1]
    solid = ndimage.minimum_filter(ndimage.maximum_filter(solid, (5, 5, 1)), (5, 5, 1))
    depth = ndimage.distance_transform_edt(solid, _STEP_MM) - _STEP_MM / 2
    return Volume(np.maximum(depth, 0).astype(np.float32), brain.affine)
