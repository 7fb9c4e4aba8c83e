"""A rhythm's signal, its true phase in hindsight, and statistics on the circle."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError
from monitor.core.scalp import OLD_NAMES
from monitor.core.text import listing

FILTER_S = 0.5  # The true phase at a moment depends on this much signal on either side of it.


def site_key(name: str) -> str:
    """Reduce a cleaned channel name to what tells sites apart: "T3" and "t7" are one site."""
    return OLD_NAMES.get(name.upper(), name).casefold()


def laplacian_weights(
    names: Sequence[str], centre: str, around: Sequence[str]
) -> NDArray[np.float64]:
    """Give a weight for each cleaned name: `weights @ data` is the centre less the others' mean.

    With nothing around it, the centre is taken as recorded.
    """
    wanted = [centre, *around]
    if len(set(map(site_key, wanted))) < len(wanted):
        raise InputError(f"the rhythm's channels must differ; got {listing(wanted)}.")
    exact, sites = [name.casefold() for name in names], [site_key(name) for name in names]
    if missing := [name for name in wanted if site_key(name) not in sites]:
        raise InputError(
            f"the rhythm is read from {listing(wanted)}, but there is no {listing(missing)} "
            f"among {listing(names, 70)}."
        )
    weights = np.zeros(len(names))
    for place, name in enumerate(wanted):
        is_exact = name.casefold() in exact  # Contacts may be called both T3 and T7.
        index = exact.index(name.casefold()) if is_exact else sites.index(site_key(name))
        weights[index] = -1 / len(around) if place else 1.0
    return weights


def band_taps(sfreq: float, band: tuple[float, float]) -> NDArray[np.float64]:
    """Give the filter that defines the rhythm, when it is run forwards and backwards."""
    from scipy.signal import firwin

    return np.asarray(firwin(round(FILTER_S * sfreq) | 1, band, pass_zero=False, fs=sfreq))


def true_analytic(
    signal: ArrayLike, sfreq: float, band: tuple[float, float] = (8.0, 12.0)
) -> NDArray[np.complex128]:
    """Give the rhythm in hindsight, along the last axis. Its angle is 0 at a positive peak.

    This is `hilbert(filtfilt(band_taps, 1, signal))`, by FFT and without the signal's offset and
    slope, which so short a filter would let through. The first and last `FILTER_S` are unreliable.
    Every sample must be finite.
    """
    from scipy.fft import next_fast_len
    from scipy.signal import detrend, fftconvolve, hilbert

    samples, taps = detrend(np.asarray(signal, np.float64)), band_taps(sfreq, band)
    n_samples, leading = samples.shape[-1], samples.ndim - 1
    margins = [(0, 0)] * leading + [(len(taps) - 1, len(taps) - 1)]
    padded = np.pad(samples, margins, "reflect", reflect_type="odd")
    twice = np.convolve(taps, taps).reshape((1,) * leading + (-1,))
    filtered = fftconvolve(padded, twice, "valid", axes=-1)
    return np.asarray(hilbert(filtered, next_fast_len(n_samples))[..., :n_samples])


def circular_mean_sd(angles_rad: ArrayLike) -> tuple[float, float]:
    """Give the mean direction (-180 to 180) and the circular SD, sqrt(-2 ln R), in degrees.

    Both are NaN if there are no angles. `scipy.stats` has these too, but is slow to import.
    """
    angles = np.asarray(angles_rad, np.float64)
    if not angles.size:
        return math.nan, math.nan
    mean = np.exp(1j * angles).mean()
    length = np.clip(abs(mean), np.finfo(float).tiny, 1.0)
    return math.degrees(np.angle(mean)), math.degrees(math.sqrt(2 * math.log(1 / length)))


def phase_error(estimates: ArrayLike, truth: ArrayLike) -> tuple[float, float]:
    """Give bias and circular SD in degrees, at the half of the moments with the larger estimate.

    Both arguments are complex. A positive bias is an estimate that runs ahead of the truth.
    """
    estimated = np.asarray(estimates)
    strong = np.abs(estimated) >= np.median(np.abs(estimated))
    return circular_mean_sd(np.angle(estimated * np.conj(truth))[strong])
