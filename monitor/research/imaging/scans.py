"""Read NIfTI images. A scan is read once, a few volumes at a time, and kept only as its band."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray
from scipy.linalg.blas import sgemm

from monitor.core.errors import InputError
from monitor.core.text import decode

_SECONDS = {"sec": 1.0, "unknown": 1.0, "msec": 1e-3, "usec": 1e-6}
_TR_RANGE_S = 0.05, 15.0
_VOXEL_RANGE_MM = 0.5, 12.0
_CHUNK_VALUES = 2**24


@dataclass(frozen=True)
class Scan:
    path: Path
    image: Any
    tr_s: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape[:3]

    @property
    def n_volumes(self) -> int:
        return self.image.shape[3]

    @property
    def affine(self) -> NDArray[np.float64]:
        return self.image.affine

    @property
    def voxel_mm(self) -> NDArray[np.float64]:
        return nib.affines.voxel_sizes(self.affine)

    def places(self, mask: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Give the coordinates of a mask's voxels, in mm, in the order of `array[mask]`."""
        return nib.affines.apply_affine(self.affine, np.argwhere(mask))


@dataclass(frozen=True)
class Band:
    """What is kept of a scan's volumes."""

    weights: NDArray[np.float32]  # Of shape (x, y, z, cosines).
    mean: NDArray[np.float32]
    varies: NDArray[np.bool_]  # Finite throughout, and not constant.


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path}: it cannot be read as a NIfTI image ({cause}). Copy or export it again."
        ) from None


def open_image(path: Path) -> Any:
    """Open an image whose header says where its voxels lie."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give a NIfTI image (.nii or .nii.gz).")
    with _reading(path):
        image = nib.load(path)
        if not isinstance(image, nib.Nifti1Pair):
            raise InputError(f"{path}: it is not a NIfTI image. Convert it to .nii or .nii.gz.")
        # Else each chunk of a compressed file would be unpacked from the file's start.
        image = type(image).from_filename(path, keep_file_open=True, mmap=False)
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: its voxels are not real numbers. Give a magnitude image.")
    coded = image.header["sform_code"] or image.header["qform_code"]
    if not (coded and np.isfinite(image.affine).all() and np.linalg.det(image.affine)):
        raise InputError(
            f"{path}: its header has no orientation (sform or qform), so left cannot be told "
            "from right. Export it again with one."
        )
    return image


def read_volume(path: Path) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Give a mask's values, with 0 for those that are missing, and its affine."""
    image = open_image(path)
    if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1:
        raise InputError(f"{path}: a mask must be one 3-D volume, and its shape is {image.shape}.")
    with _reading(path):
        values = image.get_fdata(dtype=np.float32).reshape(image.shape[:3])
    return np.nan_to_num(values, posinf=0, neginf=0), image.affine


def open_scan(path: Path, tr_s: float | None, notes: list[str]) -> Scan:
    image = open_image(path)
    if len(image.shape) != 4:
        raise InputError(
            f"{path}: it is a {len(image.shape)}-D image of shape {image.shape}, and connectivity "
            "needs a 4-D series of volumes. Give the preprocessed resting scan."
        )
    scan = Scan(path, image, _repetition_time(path, image.header, tr_s, notes))
    if not _VOXEL_RANGE_MM[0] <= min(scan.voxel_mm) <= max(scan.voxel_mm) <= _VOXEL_RANGE_MM[1]:
        sizes = " × ".join(f"{size:.3g}" for size in scan.voxel_mm)
        raise InputError(f"{path}: voxels of {sizes} mm do not fit human fMRI. Mend its header.")
    return scan


def stem(path: Path) -> str:
    return re.sub(r"\.(nii|img|hdr|fif)(\.gz)?$|\.\w+$", "", path.name, flags=re.IGNORECASE)


def _repetition_time(path: Path, header: Any, given_s: float | None, notes: list[str]) -> float:
    """Take `--tr`, else the BIDS side file's, else the header's."""
    step, unit = float(header["pixdim"][4]), header.get_xyzt_units()[1]
    # A step of 1 without a unit is what libraries write when they were told nothing.
    stated = None if (step, unit) == (1, "unknown") else step * _SECONDS.get(unit, 0) or None
    side = path.with_name(stem(path) + ".json")
    if given_s is not None:
        tr_s, source = given_s, "--tr"
    elif (beside_s := _side_repetition_time(side)) is not None:
        tr_s, source = beside_s, side.name
    elif stated:
        tr_s, source = stated, "its header"
    else:
        raise InputError(
            f"{path}: its repetition time is missing from the header, and there is none in "
            f"{side.name}. Give it in seconds with --tr."
        )
    if not _TR_RANGE_S[0] <= tr_s <= _TR_RANGE_S[1]:
        raise InputError(
            f"{path}: a repetition time of {tr_s:g} s, from {source}, does not fit fMRI. "
            "Give it in seconds with --tr."
        )
    if stated and abs(stated - tr_s) > 0.01 * tr_s:
        notes.append(f"the repetition time is {tr_s:g} s by {source}; the header has {stated:g} s")
    return round(tr_s, 6)


def _side_repetition_time(side: Path) -> float | None:
    if not side.is_file():
        return None
    try:
        value = json.loads(decode(side.read_bytes())).get("RepetitionTime")
        return None if value is None else float(value)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{side}: its repetition time cannot be read. Mend the file, or give --tr."
        ) from None


def read_band(scan: Scan, cosines: NDArray[np.float64]) -> Band:
    """Project each voxel on `cosines`, of shape (volumes, cosines): an ideal band-pass."""
    n_voxels = int(np.prod(scan.shape))
    basis = np.column_stack([cosines, np.full(scan.n_volumes, 1 / scan.n_volumes)])
    sums = np.zeros((n_voxels, basis.shape[1]), np.float32, order="F")
    varies, finite = np.zeros(n_voxels, bool), np.ones(n_voxels, bool)
    step = max(1, _CHUNK_VALUES // n_voxels)
    for start in range(0, scan.n_volumes, step):
        with _reading(scan.path):
            chunk = np.array(scan.image.dataobj[..., start : start + step], np.float32, order="F")
        chunk = chunk.reshape(n_voxels, -1, order="F")
        finite &= np.isfinite(chunk).all(axis=1)
        chunk[~finite] = 0
        if not start:
            first = chunk[:, :1].copy()
        chunk -= first  # The fluctuations are a hundredth of the level, and float32 is short.
        varies |= chunk.any(axis=1)
        sums = sgemm(1, chunk, basis[start : start + step], 1, sums, overwrite_c=True)
    sums[:, -1:] += first
    sums[~finite] = 0
    volumes = sums.reshape(*scan.shape, -1, order="F")
    varies = (varies & finite).reshape(scan.shape, order="F")
    if not varies.any():
        raise InputError(f"{scan.path}: no voxel changes over time. Give the resting scan.")
    return Band(volumes[..., :-1], volumes[..., -1].copy(), varies)
