"""Argument checks that the public feature functions share."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.numerics.sampling import Window, window_samples


def checked_epochs(epochs: ArrayLike, min_trials: int, run_length: int) -> NDArray:
    """Give epochs as a C-ordered float32 or float64 array, copied only if need be."""
    if np.ma.is_masked(epochs):
        raise InputError("epochs has masked samples. Leave out those trials or channels.")
    array = np.asarray(epochs)
    if array.ndim != 3:
        raise InputError(f"epochs must have shape (trials, channels, samples); got {array.shape}.")
    if array.dtype.kind not in "fiu":
        raise InputError(f"epochs must hold real numbers; got dtype {array.dtype}.")
    if not isinstance(run_length, Integral) or run_length < 1:
        raise InputError(f"run_length must be a whole number from 1; got {run_length!r}.")
    if array.shape[1] == 0:
        raise NotMeasurableError("no usable channel")
    if len(array) < min_trials:
        raise NotMeasurableError(f"needs at least {min_trials} trials; got {len(array)}")
    return np.ascontiguousarray(array, np.float32 if array.dtype == np.float32 else np.float64)


def checked_rows(values: ArrayLike, name: str, rows: str) -> NDArray[np.float64]:
    """Give an array of shape (rows, samples) as float64, with NaN for masked samples."""
    array = np.asarray(values)
    if array.ndim != 2:
        raise InputError(f"{name} must have shape ({rows}, samples); got {array.shape}.")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers; got dtype {array.dtype}.")
    masked = values.mask if isinstance(values, np.ma.MaskedArray) else False
    return np.where(masked, np.nan, array.astype(float))


def checked_window(
    window: Window, sfreq: float, tmin: float, n_samples: int, min_samples: int
) -> tuple[int, int]:
    """Give a window's first sample within an epoch, and the one after its last."""
    if not (math.isfinite(sfreq) and sfreq > 0):
        raise InputError(f"sfreq must be a positive rate in Hz; got {sfreq}.")
    if not math.isfinite(tmin):
        raise InputError(f"tmin must be a time in seconds; got {tmin}.")
    start, end = _checked_pair("window", window, "seconds")
    stimulus = round(-tmin * sfreq)
    first, stop = (stimulus + sample for sample in window_samples((start, end), sfreq))
    if first < 0 or stop > n_samples:
        raise NotMeasurableError(
            f"window {start:g} to {end:g} s is not inside the epochs, "
            f"which span {tmin:g} to {tmin + n_samples / sfreq:g} s"
        )
    if stop - first < min_samples:
        raise NotMeasurableError(
            f"window {start:g} to {end:g} s holds {stop - first} samples at {sfreq:g} Hz; "
            f"it needs {min_samples}"
        )
    return first, stop


def checked_band(band: tuple[float, float], sfreq: float) -> tuple[float, float]:
    """Give a band that lies between zero and the Nyquist frequency."""
    low, high = _checked_pair("band", band, "Hz")
    if low <= 0:
        raise InputError(f"band must start above 0 Hz; got {band!r}.")
    if high >= sfreq / 2:
        raise NotMeasurableError(
            f"band {low:g} to {high:g} Hz reaches the Nyquist frequency of {sfreq / 2:g} Hz"
        )
    return low, high


def require_finite(summary: NDArray) -> None:
    """Refuse epochs for which a sum over samples, of shape (trials, channels), is not finite."""
    if not np.isfinite(summary).all():
        trial, channel = np.argwhere(~np.isfinite(summary))[0]
        raise InputError(
            f"epochs[{trial}, {channel}] holds NaN or infinity. Leave out that trial or channel."
        )


def _checked_pair(name: str, pair: tuple[float, float], unit: str) -> tuple[float, float]:
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError(f"{name} must be two rising numbers, in {unit}; got {pair!r}.")
    return low, high
