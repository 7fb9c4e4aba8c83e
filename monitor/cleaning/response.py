"""Test whether a block shows a response at all."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Trials
from monitor.core.numerics.jit import share
from monitor.core.numerics.sampling import Window
from monitor.core.numerics.trend import detrend

SIGNIFICANCE = 0.01
# The errors of ICA's maps are the same in every trial, and so pass the test of signs.
LEAST_RATIO_AFTER_ICA = 1.6
_N_FLIPS = 999
_FMAX_HZ = 45.0  # Below mains, so that locked hum cannot pass for a response.


def response_p_value(trials: Trials, window: Window) -> float | None:
    """Give the chance of so consistent an average without a response; None if untestable.

    Without a response, a trial is as likely as its negative, so trials' signs are flipped at
    random. Each channel and frequency is scaled by its own power, and strong ones count most:
    a response in one contact is found as well as a weak one in all.
    """
    data = trials.cut(window).data
    n_trials, _, length = data.shape
    n_runs = -(-n_trials // trials.run_length)
    # The taper hides the window's start, where many responses lie, so that part is added alone.
    waves = np.hstack([_waves(part, length, trials.sfreq) for part in (length, length // 3)])
    spectra = np.empty((*data.shape[:2], waves.shape[1]), complex)

    def transform(first: int, stop: int) -> None:
        for trial, out in zip(data[first:stop], spectra[first:stop], strict=True):
            np.matmul(trial.astype(float), waves.view(float), out=out.view(float))

    share(transform, n_trials, data.size)
    spectra = spectra.reshape(n_trials, -1)
    if not spectra.size or n_runs < 8:
        return None
    runs = np.add.reduceat(spectra, range(0, n_trials, trials.run_length))
    size = np.linalg.norm(runs, axis=0)
    runs = np.ascontiguousarray(runs[:, size > 0] / size[size > 0], np.complex64)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_N_FLIPS, n_runs))
    # The data as they are come first; with few trials, chance would draw them again too often.
    signs = np.vstack([np.ones(n_runs, np.float32), signs[np.ptp(signs, axis=1) > 0]])
    sums = (signs @ runs.view(np.float32)).view(np.complex64)
    powers = np.square(sums.real) + np.square(sums.imag)
    statistic = np.vecdot(powers, powers)
    return max(float(np.mean(statistic >= statistic[0])), 2.0 ** (1 - n_runs))


def response_ratio(trials: Trials, window: Window) -> float:
    """Give the size of the average over what averaging would leave of the trials' scatter."""
    data = trials.cut(window).data.astype(float)
    noise = data.var(axis=0, ddof=1).sum() / len(data)
    return float(np.sqrt((data.mean(axis=0) ** 2).sum() / noise)) if noise else 0.0


def _waves(used: int, length: int, sfreq: float) -> NDArray[np.complex128]:
    """Give the matrix that detrends, tapers and transforms the first `used` of `length` samples."""
    count = max(0, min(int(_FMAX_HZ * used / sfreq), (used - 1) // 2))
    waves, samples = np.zeros((length, count), complex), np.arange(used)
    if count:
        turns = np.outer(np.arange(1, count + 1), samples) / used
        waves[:used] = detrend(np.hamming(used) * np.exp(-2j * np.pi * turns), samples).T
    return waves
