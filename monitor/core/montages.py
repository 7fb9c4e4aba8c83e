"""MNE's standard electrode positions, under whichever name this version of MNE has them."""

from typing import Any


def montage_1005() -> Any:
    import mne

    known = mne.channels.get_builtin_montages()
    name = "colin27_1005" if "colin27_1005" in known else "standard_1005"  # Its older name.
    return mne.channels.make_standard_montage(name)
