"""MNE's 10-05 electrodes, in the frame of their template MRI. That is not MNE's head frame."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAMES = ("colin27_1005", "standard_1005")  # Older versions of MNE have only the second.


def montage_1005() -> Any:
    """Give them as an `mne.channels.DigMontage`."""
    import mne

    known = mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(next(name for name in _NAMES if name in known))


@cache
def mri_positions() -> dict[str, NDArray[np.float64]]:
    """Give them in metres, from MNE's file, as importing MNE takes longer than measuring."""
    package = find_spec("mne")
    folder = Path(str(package and package.origin)).parent / "channels" / "data" / "montages"
    files = (folder / f"{name}.elc" for name in _NAMES)
    text = next(filter(Path.is_file, files)).read_text("utf-8")
    places, _, labels = text.partition("\nPositions")[2].partition("Labels")
    metres = np.array(places.split(), float).reshape(-1, 3) / 1000
    known = zip(labels.split(), metres, strict=True)
    return {name: place for name, place in known if name not in ("LPA", "RPA", "Nz")}
