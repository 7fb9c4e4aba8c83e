"""Mean phase variance (Freestone 2011)."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import NotMeasurableError
from monitor.core.numerics.jit import kernel, share
from monitor.core.numerics.sampling import Window
from monitor.core.numerics.simd import LANES, add, load, multiply_add, padded, spread, store, zeros
from monitor.features.analytic import PAD_SAMPLES, analytic_signal, low_rank
from monitor.features.checks import checked_band, checked_epochs, checked_window, require_finite
from monitor.features.resampling import membership, standard_error

_N_SPLITS = 100

# A signal that passes this many errors from zero might truly pass on the other side, which
# would shift its unwrapped phase by a whole turn. Such trials are computed again exactly.
_DOUBT = 8.0


class PhaseVariance:
    """The result of `phase_variance`. The error and chance level are computed when first read.

    Attributes
    ----------
    mean : float
        In rad², over the channels that have a phase in every trial.
    se : float
        Its standard error; NaN with fewer than four trials.
    chance : float
        What the background alone gives: the same measure, with the average response removed.
        It is computed from the caller's epochs, so read it before changing them.
    per_channel : ndarray, shape (n_channels,)
        NaN for a channel that is flat in any trial.
    """

    def __init__(
        self,
        advance: NDArray[np.float32],
        background: Callable[[], NDArray[np.float32]],
        run_length: int,
    ) -> None:
        self._advance, self._background, self._run_length = advance, background, run_length
        self.per_channel = _variance(advance)
        self._live = ~np.isnan(self.per_channel)
        if not self._live.any():
            raise NotMeasurableError("every channel is flat in some trial")
        self.mean = float(self.per_channel[self._live].mean())

    @cached_property
    def se(self) -> float:
        advance = self._advance[self._live]
        advance -= advance.mean(axis=1, keepdims=True)
        n_trials = advance.shape[1]
        # A subset's variance needs only these products of trials, whatever its members.
        rows = advance.transpose(1, 0, 2).reshape(n_trials, -1)
        products = (rows @ rows.T).astype(float) / rows.shape[1]

        def variances(subsets: NDArray[np.intp]) -> NDArray:
            weights = membership(subsets, n_trials)
            biased = weights @ products.diagonal() - ((weights @ products) * weights).sum(axis=1)
            return biased * (1 - 1 / n_trials) / (1 - 1 / subsets.shape[1])

        return standard_error(variances, n_trials, self._run_length, n_splits=_N_SPLITS)

    @cached_property
    def chance(self) -> float:
        return float(_variance(self._background())[self._live].mean())

    def __repr__(self) -> str:
        return f"PhaseVariance(mean={self.mean:.4f})"


def phase_variance(
    epochs: ArrayLike,
    sfreq: float,
    tmin: float,
    band: tuple[float, float] = (10, 20),
    window: Window = (0.005, 0.1),
    *,
    run_length: int = 1,
) -> PhaseVariance:
    """Measure how much the advance of phase after a stimulus varies from trial to trial.

    Each whole epoch is band-passed (second-order Butterworth, forward and back) and Hilbert
    transformed. In the window, phase is unwrapped and counted from its first sample. Its variance
    over trials (divisor N) is averaged over samples, then over channels.

    Parameters
    ----------
    epochs : array, shape (n_trials, n_channels, n_samples)
        In any unit; -0.5 to 0.5 s where pulse spacing allows. At least two trials. Not changed.
    sfreq, tmin, window, run_length
        As in `phase_clustering`.
    band : (float, float)
        In Hz.

    Returns
    -------
    PhaseVariance
        With `mean` and `per_channel` in rad², and the mean's error and chance level.

    Raises
    ------
    monitor.InputError
        For a wrong argument, NaN in the epochs, or data that cannot support the measure.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(100, 32, 1000))
    >>> result = phase_variance(noise, sfreq=1000, tmin=-0.5)
    >>> round(result.mean, 1), round(result.chance, 1)
    (1.4, 1.4)
    """
    data = checked_epochs(epochs, 2, run_length)
    first, stop = checked_window(window, sfreq, tmin, data.shape[2], 2)
    setup = first, stop, checked_band(band, sfreq), float(sfreq)
    if data.shape[2] <= PAD_SAMPLES:
        raise NotMeasurableError(
            f"epochs of {data.shape[2]} samples are too short to filter; "
            f"they need {PAD_SAMPLES + 1}"
        )

    def background() -> NDArray[np.float32]:
        centred = np.empty_like(data)

        def centre(top: int, bottom: int) -> None:
            for channel in range(top, bottom):  # One at a time stays in the cache.
                rows = data[:, channel] - data[:, channel, :1]
                mean = rows.mean(axis=0, dtype=float).astype(data.dtype)
                np.subtract(rows, mean, out=centred[:, channel])

        share(centre, data.shape[1], data.size)
        return _advance(centred, *setup)

    return PhaseVariance(_advance(data, *setup), background, run_length)


def _advance(
    epochs: NDArray, first: int, stop: int, band: tuple[float, float], sfreq: float
) -> NDArray[np.float32]:
    """Give phase advance of shape (n_channels, n_trials, n_window); NaN for a flat row."""
    n_trials, n_channels, n_samples = epochs.shape
    advance = np.empty((n_channels, n_trials, stop - first), np.float32)
    doubtful = np.ones((n_channels, n_trials), bool)
    # Few trials average little of the error away, and cost little.
    factors = low_rank(n_samples, first, stop, band, sfreq, 1e-4 if n_trials >= 50 else 1e-6)
    if factors is None:
        size = np.ptp(epochs, axis=2).T
        require_finite(size.T)
    else:
        scores, size = factors.compress.apply(epochs, 0, n_samples)
        doubt = _DOUBT * factors.error

        def unwrap(top: int, bottom: int) -> None:
            part = slice(top, bottom)
            scratch = np.ones((4, max(scores.shape[2], padded(stop - first) + LANES)), np.float32)
            _unwrap(
                scores[part],
                size[part],
                factors.expand,
                doubt,
                scratch,
                advance[part],
                doubtful[part],
            )

        share(unwrap, n_channels, advance.size * scores.shape[2])
    advance[size == 0] = np.nan
    channels, trials = np.nonzero(doubtful & (size > 0))
    for top in range(0, len(trials), 256):
        channel, trial = channels[top : top + 256], trials[top : top + 256]
        exact = analytic_signal(epochs[trial, channel], band, sfreq)[:, first:stop]
        phase = np.unwrap(np.angle(exact))
        advance[channel, trial] = phase - phase[:, :1]
    return advance


def _variance(advance: NDArray[np.float32]) -> NDArray[np.float64]:
    per_channel = np.empty(len(advance))
    _mean_variance(advance, np.empty(advance.shape[2]), per_channel)
    return per_channel


@kernel
def _mean_variance(advance: NDArray[np.float32], totals: NDArray, out: NDArray) -> None:
    n_channels, n_trials, length = advance.shape
    for channel in range(n_channels):
        totals[:] = 0
        squares = 0.0
        for trial in range(n_trials):
            for sample in range(length):
                # From the first trial, so that trials alike give exactly zero.
                value = np.float64(advance[channel, trial, sample] - advance[channel, 0, sample])
                totals[sample] += value
                squares += value * value
        for sample in range(length):
            squares -= totals[sample] ** 2 / n_trials
        out[channel] = squares / (n_trials * length)


# The arctangent's series in x² on 0..1, fitted to float32 precision; highest power first.
_x = (1 - np.cos(np.linspace(0.01, np.pi, 200))) / 2
_ATAN = tuple(np.polyfit(_x**2, np.arctan(_x) / _x, 8).astype(np.float32))


@kernel
def _angle(y: np.float32, x: np.float32) -> np.float32:
    """Compute `arctan2` without a library call, so that the caller's loop vectorises."""
    steep = abs(y) > abs(x)
    ratio = (abs(x) if steep else abs(y)) / (abs(y) if steep else abs(x))
    square = ratio * ratio
    high = (((_ATAN[0] * square + _ATAN[1]) * square + _ATAN[2]) * square + _ATAN[3]) * square
    low = ((((high + _ATAN[4]) * square + _ATAN[5]) * square + _ATAN[6]) * square) + _ATAN[7]
    angle = (low * square + _ATAN[8]) * ratio
    angle = np.float32(math.pi / 2) - angle if steep else angle
    angle = np.float32(math.pi) - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def _unwrap(
    scores: NDArray[np.float32],
    size: NDArray[np.float32],
    expand: NDArray[np.float32],
    doubt: float,
    scratch: NDArray[np.float32],
    advance: NDArray[np.float32],
    doubtful: NDArray[np.bool_],
) -> None:
    """Expand each row's scores to its analytic signal, and add up the steps of its phase."""
    n_channels, n_trials, rank = scores.shape
    length = advance.shape[2]
    width = len(expand) // rank // 2
    scaled, real, imaginary, steps = scratch[0], scratch[1], scratch[2], scratch[3]
    limit = np.float32(doubt**2)
    for channel in range(n_channels):
        for trial in range(n_trials):
            for index in range(rank):  # To unit size, so that no product underflows.
                scaled[index] = scores[channel, trial, index] / size[channel, trial]
            for at in range(0, width, LANES):
                x0 = y0 = x1 = y1 = zeros()
                for index in range(0, rank, 2):
                    row = 2 * width * index + at
                    even, odd = spread(scaled, index), spread(scaled, index + 1)
                    x0 = multiply_add(even, load(expand, row), x0)
                    y0 = multiply_add(even, load(expand, row + width), y0)
                    x1 = multiply_add(odd, load(expand, row + 2 * width), x1)
                    y1 = multiply_add(odd, load(expand, row + 3 * width), y1)
                store(real, at, add(x0, x1))
                store(imaginary, at, add(y0, y1))
            close = np.int32(0)
            for at in range(width):
                x, y, next_x, next_y = real[at], imaginary[at], real[at + 1], imaginary[at + 1]
                cross, dot = x * next_y - y * next_x, x * next_x + y * next_y
                steps[at] = _angle(cross, dot)
                stride = (next_x - x) * (next_x - x) + (next_y - y) * (next_y - y)
                passes = (dot <= 0) & (cross * cross <= limit * stride)
                near = passes | (x * x + y * y <= limit) | (dot * dot + cross * cross == 0)
                close |= np.int32(near & (at < length - 1))
            # An error in the first phase is in every sample, so it needs a wider berth.
            weak_start = real[0] ** 2 + imaginary[0] ** 2 <= limit * (2000 / n_trials) ** 2
            doubtful[channel, trial] = close != 0 or weak_start
            total = np.float32(0)
            for at in range(length):
                advance[channel, trial, at] = total
                total += steps[at]
