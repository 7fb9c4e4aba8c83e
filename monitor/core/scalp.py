"""Where electrodes lie on the head. Positions have x to the right, y to the nose and z up."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_USUAL_CENTRES_M = (0.0, -0.018, 0.002), (0.0, 0.012, 0.045)  # MRI, or head frame.
OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
MASTOIDS = (("M1", "M2"), ("A1", "A2"), ("TP9", "TP10"))  # The first pair found serves.
_BESIDE_EYES = re.compile(r"Fp[z12]|AFp?\w+|F(7|8|9|10)|Nz")


def fit_sphere(positions: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Give the centre and radius of the sphere that is nearest to the positions."""
    design = np.column_stack([2 * positions, np.ones(len(positions))])
    middle = np.linalg.lstsq(design, (positions**2).sum(axis=1))[0][:3]
    return middle, float(np.linalg.norm(positions - middle, axis=1).mean())


def centre(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give the centre of the sphere that fits the electrodes. Too few get the usual one."""
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if len(positions) >= 8 and spread[2] > 0.15 * spread[0]:
        return fit_sphere(positions)[0]
    errors = {
        place: np.abs(np.linalg.norm(positions - place, axis=1) - 0.095).mean()
        for place in _USUAL_CENTRES_M
    }
    return np.array(min(errors, key=errors.__getitem__))


def directions(positions: NDArray[np.float64], about: NDArray | None = None) -> NDArray[np.float64]:
    """Give unit vectors from the centre of the head, or of the electrodes in `about`."""
    outward = positions - centre(positions if about is None else about)
    return outward / np.linalg.norm(outward, axis=1, keepdims=True)


def distances_mm(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give the straight distance between each two of some positions in metres."""
    return 1e3 * np.linalg.norm(positions[:, None] - positions, axis=-1)


def flattened(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give x and y as seen from above, where 1 is a quarter of a circle from the top."""
    x, y, z = directions(positions).T
    scale = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2) / np.maximum(np.hypot(x, y), 1e-9)
    return np.column_stack([x * scale, y * scale])


def beside_eyes(names: Sequence[str], positions: NDArray[np.float64] | None) -> NDArray[np.bool_]:
    """Mark the electrodes that blinks and glances move most."""
    named = np.array([bool(_BESIDE_EYES.fullmatch(name)) for name in names], bool)
    if named.any() or positions is None:
        return named
    _, y, z = directions(positions).T
    return (y > 0.5) & (y - z > 0.3)
