"""Motor evoked potentials, from sweeps of one muscle."""

import sys

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError
from monitor.core.numerics.sampling import Window
from monitor.features.checks import checked_rows, checked_window

_BASELINE_S = (-0.05, -0.005)
_LEAD_S = 0.01  # An onset may lie this far before the window in which the peaks are sought.
_PEAKED_S = 0.1
_FIRST_PHASE = 0.2  # Of the largest deflection: what counts as the response's first phase.
_ONSET_SDS = 2.0
_ONSET_SHARE = 0.01


def mep_amplitudes(
    sweeps: ArrayLike, sfreq: float, tmin: float, window: Window = (0.02, 0.04)
) -> NDArray[np.float64]:
    """Measure each sweep from peak to peak. Nothing is filtered.

    Parameters
    ----------
    sweeps : array, shape (n_trials, n_samples)
        In any unit. Not changed.
    sfreq, tmin, window
        As in `phase_clustering`. The default window suits the muscles of the hand. A response
        has peaked by 100 ms, so sweeps that last that long may end before the window does.

    Returns
    -------
    ndarray, shape (n_trials,)
        In the sweeps' unit; NaN for a sweep that has NaN in the window.

    Examples
    --------
    >>> sweeps = np.zeros((2, 100))
    >>> sweeps[0, 25], sweeps[0, 30] = -300, 200
    >>> mep_amplitudes(sweeps, sfreq=1000, tmin=0)
    array([500.,   0.])
    """
    data, first, stop = _checked(sweeps, sfreq, tmin, window)
    return np.ptp(data[:, first:stop], axis=1)


def mep_latencies(
    sweeps: ArrayLike, sfreq: float, tmin: float, window: Window = (0.02, 0.04)
) -> NDArray[np.float64]:
    """Find when each sweep's response starts, in seconds from the pulse.

    The first phase is where the sweep first reaches a fifth of its largest deflection in the
    window. The onset is the last sample before that which lies within two standard deviations of
    the baseline, or within 1 % of that deflection. The baseline is 50 to 5 ms before the pulse.

    Parameters
    ----------
    sweeps, sfreq, tmin, window
        As in `mep_amplitudes`. The onset may lie up to 10 ms before the window.

    Returns
    -------
    ndarray, shape (n_trials,)
        In seconds; NaN for a sweep in which no response stands out from the baseline.
    """
    data, first, stop = _checked(sweeps, sfreq, tmin, window)
    if tmin > 2 * _BASELINE_S[1]:
        raise InputError(f"sweeps must start 10 ms before the pulse, or sooner; tmin is {tmin:g}.")
    quiet = checked_window((max(tmin, _BASELINE_S[0]), _BASELINE_S[1]), sfreq, tmin, stop, 2)
    baseline, pulse = data[:, slice(*quiet)], round(-tmin * sfreq)
    earliest = max(first - round(_LEAD_S * sfreq), (pulse + first) // 2)
    onsets = np.full(len(data), np.nan)
    for trial, (sweep, rest) in enumerate(zip(data, baseline, strict=True)):
        own = sweep[earliest:stop] - rest.mean()
        largest = np.abs(own[first - earliest :]).max()
        level = max(_ONSET_SDS * rest.std(), _ONSET_SHARE * largest)
        if not largest > 3 * level:
            continue
        rise = int(np.argmax(np.abs(own) >= max(_FIRST_PHASE * largest, 2 * level)))
        if len(calm := np.flatnonzero(np.sign(own[rise]) * own[:rise] <= level)):
            onsets[trial] = (earliest + calm[-1] - pulse) / sfreq
    return onsets


def _checked(
    sweeps: ArrayLike, sfreq: float, tmin: float, window: Window
) -> tuple[NDArray[np.float64], int, int]:
    data = checked_rows(sweeps, "sweeps", "trials")
    first, stop = checked_window(window, sfreq, tmin, sys.maxsize, 2)
    peaked = round((_PEAKED_S - tmin) * sfreq)
    if first + 2 > peaked or data.shape[1] < peaked:
        checked_window(window, sfreq, tmin, data.shape[1], 2)
    return data, first, min(stop, data.shape[1])
