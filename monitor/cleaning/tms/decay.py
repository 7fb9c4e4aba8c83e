"""Find the electrodes that the pulse has charged, and that discharge slowly.

ICA cannot part such a decay from the response, since both are the same in every trial: it would
leave some of the one, and take some of the other. But a decay is one electrode's own, and the
brain's fields never are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.tms.components import loaded
from monitor.core.errors import NotMeasurableError

_MOST = 0.25  # Of the channels.


def charged_electrodes(
    evoked: NDArray[np.floating],
    quiet: NDArray[np.float64],
    spared: NDArray[np.bool_],
    limit_v: float,
) -> list[int]:
    """Give the channels whose average is further than `limit_v` from what the others predict.

    `evoked` has shape (channels, samples); `quiet` is the covariance from which they predict.
    `spared` channels are never given.
    """
    quiet, found = loaded(quiet), list[int]()

    def surprises(left_out: list[int]) -> tuple[NDArray, NDArray]:
        """Give each channel's RMS error in volts, and in the prediction's own errors."""
        used = np.setdiff1d(range(len(quiet)), left_out)
        precision, (volts, scores) = (
            np.linalg.inv(quiet[np.ix_(used, used)]),
            np.zeros((2, len(quiet))),
        )
        sizes = np.sqrt(np.mean((precision @ evoked[used]) ** 2, axis=1))
        volts[used], scores[used] = sizes / np.diag(precision), sizes / np.diag(precision) ** 0.5
        return volts * ~spared, scores

    while len(found) < 2 * _MOST * len(quiet):  # Some are given back below.
        volts, scores = surprises(found)
        if volts.max() <= limit_v:
            break
        found.append(int(np.argmax(scores * (volts > limit_v))))
    # One that lies between two charged ones may have been taken for them.
    for channel in list(found):
        if surprises(others := [each for each in found if each != channel])[0][channel] <= limit_v:
            found = others
    if len(found) > math.ceil(_MOST * len(quiet)) or surprises(found)[0].max() > limit_v:
        raise NotMeasurableError(
            "the pulse charges over a quarter of the electrodes; lower their impedances, or raise "
            "ica.decay_uv and look at the result"
        )
    return found
