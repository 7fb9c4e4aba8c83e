"""Where a recording's scalp electrodes were."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError, RecordingError
from monitor.core.standard_cap import mri_positions
from monitor.core.text import listing
from monitor.recordings.channels import Selection, contact_key
from monitor.recordings.recording import Recording

_RADII_M = (0.04, 0.2)


def positions(
    recording: Recording, selection: Selection, source: str = "standard"
) -> NDArray[np.float64] | None:
    """Give positions in metres, as `channels.positions` asks.

    "standard" takes those of the 10-05 names, and else the file's own if they fit a head.
    """
    standard = mri_positions()
    if source == "standard" and all(name in standard for name in selection.names):
        return np.array([standard[name] for name in selection.names])
    signals = [recording.signals[index] for index in selection.signals]
    if source in ("standard", "file"):
        found = np.array([signal.position or (0, 0, 0) for signal in signals], float)
    else:
        known = _montage(source)
        keys = zip(selection.names, (signal.label for signal in signals), strict=True)
        found = np.array(
            [known.get(contact_key(a), known.get(contact_key(b), (0, 0, 0))) for a, b in keys],
            float,
        )
    radii = np.linalg.norm(found, axis=1)
    fits = (radii > _RADII_M[0]) & (radii < _RADII_M[1])
    if source != "standard" and not fits.all():
        lacking = [name for name, fit in zip(selection.names, fits, strict=True) if not fit]
        raise RecordingError(
            f"{recording.name}: channels.positions = {source!r} gives no place on a head for "
            f"{listing(lacking)}. Correct it, or list them under channels.exclude."
        )
    return found if fits.all() else None


def _montage(source: str) -> dict[str, NDArray[np.float64]]:
    """Read one of MNE's caps by name, or a digitiser's file."""
    import mne

    caps = mne.channels.get_builtin_montages()
    if source not in caps and not Path(source).is_file():
        raise InputError(
            f"channels.positions: {source!r} is no file. Give a whole path, 'standard', 'file', "
            f"or one of the caps {listing(caps, 40)}."
        )
    try:
        with mne.use_log_level("error"):
            if source in caps:
                montage = mne.channels.make_standard_montage(source)
            elif source.endswith(".fif"):
                montage = mne.channels.read_dig_fif(source)
            else:
                montage = mne.channels.read_custom_montage(source)
            if all(montage.get_positions()[mark] is not None for mark in ("nasion", "lpa", "rpa")):
                montage = mne.channels.transform_to_head(montage)
    except Exception as error:  # Each of MNE's readers fails in its own way.
        raise InputError(
            f"{source}: its positions cannot be read ({error}). Save them as .elc, .sfp, .bvef, "
            ".loc or .fif."
        ) from None
    return {contact_key(name): at for name, at in montage.get_positions()["ch_pos"].items()}
