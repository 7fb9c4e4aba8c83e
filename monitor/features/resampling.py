"""Resample a block's trials: subsets for standard errors, and flipped signs for chance levels.

Two disjoint halves are two independent blocks of half the size, so half their squared difference
estimates that size's variance without bias. The bootstrap and the jackknife overstate the error
of a modulus or a maximum near chance, which is where much of this data lives.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def standard_error(
    statistic: Callable[[NDArray[np.intp]], NDArray], n_trials: int, run_length: int, **how: int
) -> float:
    """As `standard_errors`, for a statistic that is one number."""
    return float(standard_errors(statistic, n_trials, run_length, **how))


def standard_errors(
    statistic: Callable[[NDArray[np.intp]], NDArray],
    n_trials: int,
    run_length: int,
    *,
    n_splits: int,
    parts: int = 2,
    lost_degrees: int = 0,
) -> NDArray[np.float64]:
    """Estimate a statistic's standard errors, the same on every call.

    Parameters
    ----------
    statistic
        Takes trial numbers of shape (n_subsets, n_chosen) and gives a row of values for each.
    run_length
        This many successive trials stay together, because they are not independent.
    parts
        Each subset of a pair leaves out its own one of this many parts; 2 gives halves.
    lost_degrees
        The statistic's variance falls as 1 / (n - lost_degrees).

    Returns
    -------
    NaN if there are fewer than four runs, or the subsets would be too small to measure.
    """
    n_runs = n_trials // run_length
    left_out = n_runs // parts
    dealt = 2 * left_out if parts == 2 else n_runs  # An odd run would be in both halves.
    size = (dealt - left_out) * run_length
    if n_runs < 4 or size < 2 + lost_degrees:
        return np.array(np.nan)
    order = np.random.default_rng(0).random((n_splits, n_runs)).argsort(axis=1)[:, :dealt]
    runs = np.stack([order[:, left_out:], order[:, : dealt - left_out]], axis=1)
    trials = (runs[..., None] * run_length + np.arange(run_length)).reshape(2 * n_splits, size)
    values = statistic(trials)
    # Only the trials in which the two subsets differ show in their difference.
    variance = (
        np.mean((values[::2] - values[1::2]) ** 2, axis=0) / 2 * (dealt - left_out) / left_out
    )
    return np.sqrt(variance * (size - lost_degrees) / (n_trials - lost_degrees))


def membership(subsets: NDArray[np.intp], n_trials: int) -> NDArray[np.float64]:
    """Turn subsets of trial numbers into rows of weights that average over each subset."""
    weights = np.zeros((len(subsets), n_trials))
    np.put_along_axis(weights, subsets, 1 / subsets.shape[1], axis=1)
    return weights


def flipped_signs(n_flips: int, n_trials: int, run_length: int) -> NDArray[np.float64]:
    """Give rows of random signs for the trials, the same on every call. A run shares its sign."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_flips, n_trials))
    return signs[:, np.arange(n_trials) // run_length]
