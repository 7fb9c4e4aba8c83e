"""What a rest recording says of a rhythm: its clean stretches, their spectrum, and the peak."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation, uniform_filter1d
from scipy.signal import detrend, periodogram

STEP_HZ = 0.25
TOP_HZ = 45.0  # Above this, a spectrum tells of mains and the amplifier's filters.
FREQS = np.arange(0, TOP_HZ + STEP_HZ / 2, STEP_HZ)
SEGMENT_S, LEAST_RUN_S = 4.0, 2.0
_PIECE_S = 0.25
_ARTIFACT = 6.0  # Times the median piece. Bursts of a rhythm stay below it.


class Peak(NamedTuple):
    hz: float
    snr_db: float  # Over the background, averaged over 2 Hz.
    background: float  # The spectrum's level there without the rhythm.


def runs(mask: NDArray[np.bool_], least: float) -> list[slice]:
    """Give the stretches of true values that are at least this long."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [slice(first, stop) for first, stop in edges.tolist() if stop - first >= least]


def clean_samples(signal: NDArray[np.float64], sfreq: float) -> NDArray[np.bool_]:
    """Mark the samples that are not missing, flat, or in or beside an artifact."""
    size = round(_PIECE_S * sfreq)
    pieces = signal[: len(signal) // size * size].reshape(-1, size)
    good = np.asarray(np.isfinite(pieces).all(axis=1))
    if good.any():  # Of a straight line, only rounding errors are left.
        levels = np.abs(pieces[good]).max(axis=1)
        good[good] = np.ptp(detrend(pieces[good]), axis=1) > 1e-10 * levels
    if good.any():
        # Swings show movements and electrode pops; steps show muscle and pulses.
        swings, steps = np.ptp(detrend(pieces[good]), axis=1), np.diff(pieces[good]).std(axis=1)
        good[good] = (swings <= _ARTIFACT * np.median(swings)) & (
            steps <= _ARTIFACT * np.median(steps)
        )
    clean = np.zeros(len(signal), bool)
    if good.any():
        clean[: pieces.size] = np.repeat(~binary_dilation(~good), size)
    return clean


def segment_spectra(
    signal: NDArray[np.float64], sfreq: float, stretches: list[slice]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Give the first and stop samples of overlapping segments, and each one's density at FREQS."""
    full, spans, spectra = round(SEGMENT_S * sfreq), [], []
    for stretch in stretches:
        size = min(full, stretch.stop - stretch.start)
        count = 1 + int(np.ceil((stretch.stop - stretch.start - size) / (size / 4)))
        for first in np.linspace(stretch.start, stretch.stop - size, count).astype(int):
            freqs, power = periodogram(signal[first : first + size], sfreq, "hann", full, "linear")
            spans.append((first, first + size))
            spectra.append(np.interp(FREQS, freqs, power))
    return np.array(spans), np.array(spectra)


def find_peak(spectrum: NDArray[np.float64], band: tuple[float, float]) -> Peak | None:
    """Find what stands highest above the 1/f background, in the band or within 0.5 Hz of it.

    The background is the straight line, in log power against log frequency, through the medians
    of the band's two flanks. None means that the spectrum only rises or falls through the band.
    """
    low, high = band
    spectrum = np.maximum(spectrum, 1e-12 * spectrum.max())
    flanks = [
        (max(low - 4.5, low / 3) <= FREQS) & (low - min(1.5, low / 4) >= FREQS),
        (high + 2 <= FREQS) & (high + 8 >= FREQS),
    ]
    line = np.polyfit(
        [np.log(np.median(FREQS[flank])) for flank in flanks],
        [np.log(np.median(spectrum[flank])) for flank in flanks],
        1,
    )
    background = np.exp(np.polyval(line, np.log(np.maximum(FREQS, STEP_HZ))))
    ratio = spectrum / background
    smooth = np.convolve(ratio, np.array([1, 2, 3, 2, 1]) / 9, "same")
    is_top = (smooth >= np.roll(smooth, 1)) & (smooth >= np.roll(smooth, -1))
    tops = np.flatnonzero(is_top & (low - 0.5 <= FREQS) & (high + 0.5 >= FREQS))
    if not len(tops):
        return None
    top = tops[np.argmax(smooth[tops])]
    near = slice(top - 5, top + 6)
    snr = uniform_filter1d(ratio, round(2 / STEP_HZ) + 1)[top]
    hz = np.average(FREQS[near], weights=ratio[near] ** 2)
    return Peak(float(hz), float(10 * np.log10(snr)), float(background[top]))
