"""The strength of an average response over the whole scalp."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.numerics.sampling import Window
from monitor.features.checks import checked_rows, checked_window


def gmfp(evoked: ArrayLike) -> NDArray[np.float64]:
    """Give the global mean field power: the standard deviation over channels at each sample.

    Parameters
    ----------
    evoked : array, shape (n_channels, n_samples)
        An average response, in any unit and against any reference. At least two channels.

    Returns
    -------
    ndarray, shape (n_samples,)
        In the unit of `evoked`. The divisor is the number of channels.

    Examples
    --------
    >>> gmfp([[1, 5], [3, 5]])
    array([1., 0.])
    """
    data = checked_rows(evoked, "evoked", "channels")
    if len(data) < 2:
        raise NotMeasurableError("only one usable channel")
    if not (finite := np.isfinite(data).all(axis=1)).all():
        raise InputError(
            f"evoked[{finite.argmin()}] holds NaN or infinity. Leave out that channel."
        )
    return data.std(axis=0)


def late_response_ratio(
    evoked: ArrayLike,
    sfreq: float,
    tmin: float,
    early: Window = (0.1, 0.225),
    late: Window = (0.225, 0.7),
) -> float:
    """Divide the area under the GMFP in a late window by that in an early one (Shafi 2016).

    Noise alone gives the ratio of the windows' lengths, 3.8 by default. So a weak response, or few
    trials, raise the ratio just as a late response does.

    Parameters
    ----------
    evoked : array, shape (n_channels, n_samples)
        As in `gmfp`.
    sfreq, tmin
        As in `phase_clustering`.
    early, late : (float, float)
        In seconds from the stimulus.

    Returns
    -------
    float
        It has no unit.

    Examples
    --------
    >>> steady = np.ones((2, 800)) * [[1], [-1]]
    >>> late_response_ratio(steady, sfreq=1000, tmin=0)
    3.8
    """
    power = gmfp(evoked)
    before, after = (
        power[slice(*checked_window(window, sfreq, tmin, len(power), 1))].sum()
        for window in (early, late)
    )
    if not before:
        raise NotMeasurableError("the channels do not differ in the early window")
    return float(after / before)
