"""Simulated TMS-evoked EEG from dipoles in a head that is not the one `localize` assumes."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike, NDArray
from scipy import signal, spatial

from monitor.core.standard_cap import montage_1005

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"  # The few files that MNE ships.
_VERTICES = 642  # The first of an icosahedral surface's vertices are a coarser one.
_SKULL_M, _SCALP_M = 0.006, 0.007
_SPHERE = (0.0, 0.012, 0.045), 0.098  # Its centre in the head frame, and its radius.
_SHELLS = (0.87, 0.92, 1.0), (0.33, 0.0125, 0.33)  # Relative radii, and conductivities in S/m.
_N_BACKGROUND = 200
_ARTIFACT_V = 2e-3


class Dipole(NamedTuple):
    mni_mm: Sequence[float]  # In fsaverage's frame, which is MNI305.
    direction: Sequence[float]
    peak_s: float
    moment_nam: float = 80.0


def head_to_mri() -> Any:
    return mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose="error")


def head_mm(mni_mm: ArrayLike) -> NDArray[np.float64]:
    """Give a place in the simulated person's head frame."""
    to_head = mne.transforms.invert_transform(head_to_mri())
    return 1000 * mne.transforms.apply_trans(to_head, np.array(mni_mm) / 1000)


@cache
def conductor() -> Any:
    """Solve fsaverage's inner skull, with a skull and a scalp of even thickness around it."""
    file = FSAVERAGE / "fsaverage-inner_skull-bem.fif"
    inner = mne.read_bem_surfaces(file, verbose="error")[0]["rr"][:_VERTICES]
    outward = inner - inner.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    triangles = spatial.ConvexHull(outward).simplices
    inverted = np.linalg.det(outward[triangles]) < 0
    triangles[inverted] = triangles[inverted, ::-1]
    layers = [
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, _SKULL_M + _SCALP_M, 0.3),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, _SKULL_M, 0.006),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0, 0.3),
    ]
    common = {"np": _VERTICES, "ntri": len(triangles), "coord_frame": FIFF.FIFFV_COORD_MRI}
    surfaces = [
        common | {"id": kind, "sigma": sigma, "rr": inner + out * outward, "tris": triangles}
        for kind, out, sigma in layers
    ]
    surfaces = [mne.surface.complete_surface_info(each, verbose="error") for each in surfaces]
    return mne.make_bem_solution(surfaces, verbose="error")


def cap(sfreq: float) -> Any:
    """Give the `mne.Info` of 64 electrodes, as if digitised on this head."""
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    standard = montage_1005().get_positions()["ch_pos"]
    places = {name: head_mm(1000 * standard[name]) / 1000 for name in names}
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(names, sfreq, "eeg").set_montage(montage, verbose="error")


def forward_model(info: Any, mni_mm: NDArray[np.float64], *, spherical: bool = False) -> Any:
    """Model dipoles in fsaverage's shape, or in three shells, which need no seconds to solve."""
    places, trans = (head_mm(mni_mm), None) if spherical else (mni_mm, head_to_mri())
    points = {"rr": places / 1000, "nn": np.tile([0.0, 0, 1], (len(mni_mm), 1))}
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(pos=points)
        head = mne.make_sphere_model(*_SPHERE, None, *_SHELLS) if spherical else conductor()
        forward = mne.make_forward_solution(info, trans, sources, head, meg=False)
    if forward["nsource"] != len(mni_mm):
        raise ValueError("a dipole lies outside the simulated brain")
    return forward


def evoked_recording(
    rng: np.random.Generator,
    dipoles: Sequence[Dipole],
    *,
    n_pulses: int = 40,
    sfreq: float = 500.0,
    interval_s: float = 4.0,
    spherical: bool = False,
) -> Any:
    """Give an `mne.io.Raw` with pulses marked "tms".

    The background is 10 µV of slow noise from all over the brain, and 1 µV from each electrode.
    """
    info = cap(sfreq)
    around = rng.standard_normal((_N_BACKGROUND, 3))
    around *= rng.uniform(0.6, 1, (_N_BACKGROUND, 1)) / np.linalg.norm(around, axis=1)[:, None]
    places = np.vstack([*(each.mni_mm for each in dipoles), (0, -20, 15) + around * (50, 65, 45)])
    forward = forward_model(info, places, spherical=spherical)
    gains = forward["sol"]["data"].reshape(len(info.ch_names), -1, 3)

    onsets = np.cumsum(interval_s + rng.uniform(0, 0.2, n_pulses))
    shape = len(info.ch_names), round((onsets[-1] + 3) * sfreq)
    background = gains[:, len(dipoles) :].reshape(shape[0], -1)
    # As many independent series as there are electrodes give the same covariance.
    mixing = np.linalg.cholesky(background.astype(float) @ background.T)
    volts = mixing @ signal.lfilter([1], [1, -np.exp(-25 / sfreq)], rng.standard_normal(shape))
    volts = 10e-6 * volts / volts.std() + 1e-6 * rng.standard_normal(shape)

    time = np.arange(round(0.8 * sfreq)) / sfreq
    response = np.outer(rng.normal(0, _ARTIFACT_V, shape[0]), np.exp(-time / 0.001))
    for index, dipole in enumerate(dipoles):
        direction = head_mm(dipole.direction) - head_mm((0, 0, 0))
        pattern = gains[:, index] @ direction / np.linalg.norm(direction)
        course = np.exp(-0.5 * ((time - dipole.peak_s) / (0.005 + dipole.peak_s / 10)) ** 2)
        response += 1e-9 * dipole.moment_nam * np.outer(pattern, course)
    samples = np.round(onsets * sfreq).astype(int)
    for sample in samples:
        volts[:, sample : sample + len(time)] += response
    raw = mne.io.RawArray(volts, info, verbose="error")
    return raw.set_annotations(mne.Annotations(samples / sfreq, 0, "tms"))
