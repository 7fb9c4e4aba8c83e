"""Standard errors and chance levels for measures of a block's average response."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from monitor.core.measurement import Value
from monitor.features.resampling import flipped_signs, membership, standard_errors

_N_SPLITS, _N_FLIPS = 48, 48
_AT_ONCE = 16


def of_average(
    statistic: Callable[[NDArray], Sequence[float] | NDArray], data: NDArray, run_length: int
) -> list[Value]:
    """Give each number that `statistic` makes of the mean over the first axis of `data`.

    Its chance level is what the trials give once that mean is removed and their signs are flipped.
    """
    n_trials, mean = len(data), data.mean(axis=0)
    rest = (data - mean).reshape(n_trials, -1)

    def weighted(weights: NDArray, plus: NDArray | float) -> NDArray:
        pieces = np.split(weights.astype(rest.real.dtype), range(_AT_ONCE, len(weights), _AT_ONCE))
        averages = (each.reshape(mean.shape) + plus for piece in pieces for each in piece @ rest)
        return np.array([statistic(each) for each in averages], float)

    values = np.array(statistic(mean), float)
    errors = standard_errors(
        lambda subsets: weighted(membership(subsets, n_trials), mean),
        n_trials,
        run_length,
        n_splits=_N_SPLITS,
    )
    signs = flipped_signs(_N_FLIPS, n_trials, run_length)
    chance = weighted(signs / np.sqrt(n_trials * (n_trials - 1)), 0.0).mean(axis=0)
    columns = zip(values, np.broadcast_to(errors, values.shape), chance, strict=True)
    return [Value.of(value, se, level, n_trials) for value, se, level in columns]
