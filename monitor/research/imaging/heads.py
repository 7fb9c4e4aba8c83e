"""Head models: a person's forward model, one from their FreeSurfer folder, or a sphere."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.scalp import fit_sphere
from monitor.core.text import listing
from monitor.research.imaging.electrodes import MIN_ELECTRODES, Channel, Electrodes

GRID_MM = 7.0
_LAYERS = "inner_skull", "outer_skull", "outer_skin"
_OFF_SCALP_MM = 20  # On average. Standard positions on another person's head come within this.


@dataclass(frozen=True)
class Head:
    kind: Literal["sphere", "forward", "freesurfer"]
    description: str
    forward: Any
    rows: dict[str, str]  # The forward model's name for each channel that it has.
    electrodes: Electrodes
    to_mri: Any = None  # From the head frame to FreeSurfer's surface RAS.
    to_mni305: Any = None  # From there on.

    def coordinates_mm(self, source: int) -> dict[str, NDArray[np.float64]]:
        """Give a source's place in each frame that is known, by the frame's name."""
        place = self.forward["source_rr"][source]
        places = {self.electrodes.frame: place}
        frames: dict[str, Any] = {"mri": self.to_mri, "mni305": self.to_mni305}
        moved = {}
        for frame, step in frames.items():
            if step is not None:
                moved[frame] = place = mne.transforms.apply_trans(step, place)
        return {frame: 1000 * each for frame, each in (*places.items(), *moved.items())}


def spherical_head(electrodes: Electrodes) -> Head:
    """Fit MNE's four shells to the electrodes, and fill the innermost with a grid of sources."""
    centre, radius = fit_sphere(np.array(list(electrodes.positions.values())))
    sphere = mne.make_sphere_model(centre, radius)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=GRID_MM, mindist=3, exclude=20)
    forward = mne.make_forward_solution(_info(electrodes), None, grid, sphere, meg=False)
    description = f"a sphere of radius {1000 * radius:.0f} mm, fitted to the electrodes"
    return Head("sphere", description, forward, {n: n for n in electrodes.positions}, electrodes)


def given_head(path: Path, channels: Sequence[Channel]) -> Head:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give --forward an MNE forward model (-fwd.fif).")
    with _refusing(path, "an MNE forward model with EEG"):
        forward = mne.pick_types_forward(mne.read_forward_solution(path), meg=False, eeg=True)
    if forward["src"].kind == "mixed" and not find_spec("h5io"):
        raise InputError(
            f"{path}: it mixes cortex and volumes, and MNE needs h5io to save such an estimate. "
            "Install it with: pip install h5io"
        )
    places = {each["ch_name"]: each["loc"][:3] for each in forward["info"]["chs"]}
    spelt = {name.casefold(): name for name in places}
    matches = {
        c.name: spelt.get(c.label.casefold()) or spelt.get(c.name.casefold()) for c in channels
    }
    rows = {name: row for name, row in matches.items() if row}
    if len(rows) < min(MIN_ELECTRODES, len(channels)):
        raise InputError(
            f"{path}: it lacks the channels {listing((n for n in matches if n not in rows), 6)}. "
            "Give the forward model that was made for this recording."
        )
    electrodes = Electrodes({n: places[row] for n, row in rows.items()}, "the forward model's")
    to_head = forward["mri_head_t"]  # The identity, if the model was made without an MRI.
    to_mri = None if np.allclose(to_head["trans"], np.eye(4)) else _towards_mri(to_head)
    return Head("forward", f"the forward model {path.name}", forward, rows, electrodes, to_mri)


def freesurfer_head(folder: Path, trans: Path | None, electrodes: Electrodes) -> Head:
    """Build a three-layer model. What `bem/` already holds is used, and nothing is put there."""
    if not (folder / "bem").is_dir():
        raise InputError(
            f"{folder}: it is no FreeSurfer subject's folder with a bem/ in it. Give the person's "
            "own folder, after `mne watershed_bem`."
        )
    if electrodes.frame != "head":
        raise InputError(
            f"{folder}: the recording's electrode positions are not in the head frame, so they "
            "cannot be laid on this MRI. Save the recording as FIF with its fiducials."
        )
    subject = {"subject": folder.resolve().name, "subjects_dir": folder.resolve().parent}
    to_mri, aligned_by = _alignment(folder, trans)
    with _refusing(folder, "a FreeSurfer folder"):
        bem = _conductor(folder, subject)
        _check_on_scalp(electrodes, to_mri, bem, aligned_by)
        spaces = (mne.read_source_spaces(file) for file in sorted(folder.glob("bem/*-src.fif")))
        cortex = next((each for each in spaces if each.kind == "surface"), None)
        cortex = cortex or mne.setup_source_space(spacing="oct6", add_dist=False, **subject)
        forward = mne.make_forward_solution(
            _info(electrodes), to_mri, cortex, bem, meg=False, mindist=2
        )
        normalised = (folder / "mri/transforms/talairach.xfm").is_file() and any(
            (folder / "mri" / name).is_file() for name in ("orig.mgz", "T1.mgz")
        )
        to_mni305 = mne.read_talxfm(**subject) if normalised else None
    description = f"three layers from {subject['subject']}'s MRI, aligned by {aligned_by.name}"
    rows = {name: name for name in electrodes.positions}
    return Head("freesurfer", description, forward, rows, electrodes, to_mri, to_mni305)


def _alignment(folder: Path, trans: Path | None) -> tuple[Any, Path]:
    beside = sorted([*folder.glob("*-trans.fif"), *folder.glob("bem/*-trans.fif")])
    if trans is None and len(beside) != 1:
        found = f"several ({listing(file.name for file in beside)})" if beside else "none"
        raise InputError(
            f"{folder}: the head must be aligned with the MRI by a -trans.fif, and it holds "
            f"{found}. Give this session's with --trans; `mne coreg` makes one."
        )
    path = trans or beside[0]
    with _refusing(path, "a transform between head and MRI"):
        return _towards_mri(mne.read_trans(path)), path


def _towards_mri(transform: Any) -> Any:
    if {transform["from"], transform["to"]} != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise ValueError("it joins other frames")
    is_so = transform["to"] == FIFF.FIFFV_COORD_MRI
    return transform if is_so else mne.transforms.invert_transform(transform)


def _conductor(folder: Path, subject: dict[str, Any]) -> Any:
    """Take a solved model, else its surfaces. One layer is enough for MEG, but not for EEG."""
    for file in (*sorted(folder.glob("bem/*-bem-sol.fif")), *sorted(folder.glob("bem/*-bem.fif"))):
        if len(surfaces := mne.read_bem_surfaces(file)) == len(_LAYERS):
            solved = file.name.endswith("-sol.fif")
            return mne.read_bem_solution(file) if solved else mne.make_bem_solution(surfaces)
    files = [folder / "bem" / f"{layer}.surf" for layer in _LAYERS]
    if lacking := [file.name for file in files if not file.is_file()]:
        raise InputError(
            f"{folder}: bem/ has no model of three layers, and lacks {listing(lacking)}. "
            "Make them with `mne watershed_bem`."
        )
    is_fine = len(mne.read_surface(files[0])[0]) > 2562  # The vertices of grade 4.
    return mne.make_bem_solution(mne.make_bem_model(ico=4 if is_fine else None, **subject))


def _check_on_scalp(electrodes: Electrodes, to_mri: Any, bem: Any, aligned_by: Path) -> None:
    """MNE moves electrodes to the scalp from any distance, and says nothing."""
    scalp = next(each for each in bem["surfs"] if each["id"] == FIFF.FIFFV_BEM_SURF_ID_HEAD)
    places = mne.transforms.apply_trans(to_mri, np.array(list(electrodes.positions.values())))
    off_mm = 1000 * np.linalg.norm(places[:, None] - scalp["rr"], axis=2).min(axis=1).mean()
    if off_mm > _OFF_SCALP_MM:
        raise InputError(
            f"{aligned_by}: it leaves the electrodes {off_mm:.0f} mm from the scalp on average. "
            "Align them again with `mne coreg`."
        )


def _info(electrodes: Electrodes) -> Any:
    info = mne.create_info(list(electrodes.positions), 1000.0, "eeg")
    return info.set_montage(mne.channels.make_dig_montage(electrodes.positions, coord_frame="head"))


@contextmanager
def _refusing(path: Path, kind: str) -> Iterator[None]:
    """Name the file in any error: MNE fails on the wrong file in every way there is."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{path}: it cannot be used as {kind} ({cause}). Check it in MNE, or give another."
        ) from error
