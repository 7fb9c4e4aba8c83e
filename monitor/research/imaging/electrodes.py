"""Where the electrodes were: the file's own positions if it has them, else standard ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.scalp import fit_sphere
from monitor.core.standard_cap import montage_1005
from monitor.core.text import listing

Frame = Literal["head", "file"]
MIN_ELECTRODES = 16
_MOST = 0.8  # If this share has positions, the rest are left out.
_SCALP_RADIUS_M = 0.05, 0.14


class Channel(NamedTuple):
    name: str  # Without the type and reference that systems add.
    label: str  # As in the file.
    position: Sequence[float] | None  # In metres.


@dataclass(frozen=True)
class Electrodes:
    positions: dict[str, NDArray[np.float64]]  # In metres, by name.
    origin: str
    frame: Frame = "head"


def place_electrodes(channels: Sequence[Channel], in_head_frame: bool, file: str) -> Electrodes:
    """Place the channels. Only FIF says for sure in which frame its positions are."""
    known = head_positions()
    standard = {c.name: known[c.name.casefold()] for c in channels if c.name.casefold() in known}
    given = {c.name: np.array(c.position, float) for c in channels if c.position is not None}
    own = {name: place for name, place in given.items() if np.isfinite(place).all() and place.any()}
    if len(own) >= _MOST * len(channels) and _fit_a_scalp(np.array(list(own.values()))):
        off_m = [np.linalg.norm(own[name] - standard[name]) for name in own if name in standard]
        agrees = len(off_m) >= MIN_ELECTRODES and np.median(off_m) < 0.02
        return Electrodes(own, "the file's own", "head" if in_head_frame or agrees else "file")
    if len(standard) >= _MOST * len(channels):
        unfit = "; the file's own are too few, or fit no head" * bool(own)
        return Electrodes(standard, f"standard 10-05, by name{unfit}")
    unplaced = listing((c.name for c in channels if c.name not in standard), 6)
    raise InputError(
        f"{file}: electrode positions are missing, or fit no head, for {unplaced}. Use 10-05 "
        "names, save the file as FIF with a montage, or give --forward."
    )


@cache
def head_positions() -> dict[str, NDArray[np.float64]]:
    """Give MNE's 10-05 positions, moved from their MRI's frame to the head frame."""
    montage = montage_1005()
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    places = montage.get_positions()["ch_pos"].items()
    return {key.casefold(): mne.transforms.apply_trans(to_head, place) for key, place in places}


def _fit_a_scalp(places: NDArray[np.float64]) -> bool:
    centre, radius = fit_sphere(places)
    spread = np.linalg.norm(places - centre, axis=1).std()
    thinnest = np.linalg.svd(places - places.mean(axis=0))[1][-1] / len(places) ** 0.5
    is_round = spread < 0.15 * radius and thinnest > 0.005  # A layout for plots is flat.
    return is_round and _SCALP_RADIUS_M[0] < radius < _SCALP_RADIUS_M[1]
