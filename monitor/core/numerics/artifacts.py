"""What tells a stimulus artifact from EEG: it is large, and it is abrupt.

`recordings` seeks artifacts in a whole file without markers, and `cleaning` beside each marker.
"""

import numpy as np
from numpy.typing import NDArray

ARTIFACT_RATIO = 8.0  # Its largest step, in typical steps, averaged over the channels.
ABRUPT = 0.5  # Its `abruptness`. A sharp brain wave has less.


def abruptness(row: NDArray[np.floating], sfreq: float) -> float:
    """Give the most of a signal's swing that it makes within a millisecond, or one sample."""
    lag = max(1, round(0.001 * sfreq))
    if len(row) <= lag or not (swing := np.ptp(row)):
        return 0.0
    return float(np.abs(row[lag:] - row[:-lag]).max() / swing)
