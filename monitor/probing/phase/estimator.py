"""The phase of a person's rhythm now, by a causal filter calibrated on their rest recording."""

import cmath
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import fftconvolve

from monitor.core.errors import InputError
from monitor.core.rhythm import FILTER_S, phase_error, true_analytic
from monitor.probing.phase import spectrum as spectra
from monitor.probing.phase.wiener import WINDOW_S, design

LEAST_S = 20.0
LEAST_SNR_DB = 3.0
RATES_HZ = (100.0, 20_000.0)
BANDS_HZ = (3.0, 35.0)
_N_FOLDS = 10
_KNOT_S, _N_KNOTS = 0.01, 11  # A filter is fitted for each of these delays.


@dataclass(frozen=True)
class Calibration:
    """What a rest recording showed. None of it depends on the sampling rate."""

    band: tuple[float, float]
    peak_hz: float
    snr_db: float
    amplitude_gate: float
    bias_deg: float
    sd_deg: float
    clean_s: float
    background: float
    spectrum: tuple[float, ...]


def last_samples(samples: ArrayLike, count: int) -> NDArray[np.float64]:
    array = np.asarray(samples)
    if array.ndim != 1 or len(array) < count:
        raise InputError(
            f"An estimate needs the last {count} samples of one signal; got shape {array.shape}."
        )
    return array[-count:].astype(np.float64, copy=False)


def check_rate_and_band(sfreq: float, band: tuple[float, float]) -> None:
    if not RATES_HZ[0] <= sfreq <= RATES_HZ[1]:
        raise InputError(
            f"Phase is estimated at sampling rates from {RATES_HZ[0]:g} to {RATES_HZ[1]:g} Hz; "
            f"got {sfreq:g} Hz."
        )
    if len(band) != 2 or not BANDS_HZ[0] <= band[0] < band[1] <= BANDS_HZ[1]:
        raise InputError(
            f"The band must be two rising frequencies from {BANDS_HZ[0]:g} to {BANDS_HZ[1]:g} Hz; "
            f"got {band}."
        )


class PhaseEstimator:
    """A causal estimate of a rhythm's phase and amplitude. Make one with `calibrate`.

    Attributes
    ----------
    sfreq, band
        The sampling rate that `estimate` expects, and the rhythm's band, in Hz.
    n_samples : int
        How many samples `estimate` needs: those of 0.75 s.
    peak_hz, snr_db : float
        The rhythm's peak frequency, and its height above the 1/f background.
    amplitude_gate : float
        The median estimated amplitude at calibration, in the signal's unit.
    bias_deg, sd_deg : float
        The mean and circular SD of the error above that gate, on data that were not fitted.
    clean_s : float
        How much of the rest recording was free of artifacts, and so was used.
    """

    def __init__(self, calibration: Calibration, sfreq: float) -> None:
        check_rate_and_band(sfreq, calibration.band)
        self._calibration = found = calibration
        self.sfreq, self.band = float(sfreq), found.band
        self.peak_hz, self.snr_db, self.clean_s = found.peak_hz, found.snr_db, found.clean_s
        self.bias_deg, self.sd_deg = found.bias_deg, found.sd_deg
        self.amplitude_gate = found.amplitude_gate
        aheads_s = _KNOT_S * np.arange(_N_KNOTS)
        weights = design(
            np.array(found.spectrum), found.background, sfreq, found.band, aheads_s.tolist()
        )
        # Without the rhythm's own turning, neighbouring delays differ little and can be blended.
        weights = weights * np.exp(-2j * np.pi * self.peak_hz * aheads_s)[:, None]
        self.n_samples: int = weights.shape[1]
        self._rows = np.stack([weights.real, weights.imag], axis=1).reshape(-1, self.n_samples)

    @classmethod
    def calibrate(
        cls, signal: ArrayLike, sfreq: float, band: tuple[float, float] = (8.0, 12.0)
    ) -> "PhaseEstimator":
        """Fit the filter to a person's rest recording.

        Parameters
        ----------
        signal : array of shape (samples,)
            One channel or a Laplacian, unfiltered, in any unit. A minute is enough. Artifacts
            and NaN are left out.
        sfreq : float
            Its sampling rate in Hz.
        band : (float, float)
            The rhythm's band in Hz.

        Raises
        ------
        InputError
            If under 20 s are clean, or no peak in the band stands 3 dB above the background.
        """
        check_rate_and_band(sfreq, band)
        samples = np.asarray(signal, np.float64)
        if samples.ndim != 1:
            raise InputError(f"Calibration takes one signal; got shape {samples.shape}.")
        return cls(_calibrate(samples, sfreq, (float(band[0]), float(band[1]))), sfreq)

    def estimate(self, samples: ArrayLike, ahead_s: float = 0.0) -> complex:
        """Give the rhythm at the last sample, or `ahead_s` after it.

        The angle is the phase, 0 at a positive peak and ±π at a negative one. The modulus is the
        amplitude. Only the last `n_samples` count, and NaN among them gives NaN. Forecasts are
        fitted up to 0.1 s ahead, and beyond that turn on at the peak frequency.
        """
        window = last_samples(samples, self.n_samples)
        place = min(max(ahead_s / _KNOT_S, 0.0), _N_KNOTS - 1.0)
        knot = min(int(place), _N_KNOTS - 2)
        real, imaginary, *following = self._rows[2 * knot : 2 * knot + 4].dot(window).tolist()
        before = complex(real, imaginary)
        blend = before + (place - knot) * (complex(*following) - before)
        return blend * cmath.exp(2j * math.pi * self.peak_hz * ahead_s)

    def to_dict(self) -> dict[str, Any]:
        """Give the calibration as plain numbers, ready for JSON."""
        return asdict(self._calibration) | {"sfreq": self.sfreq}

    @classmethod
    def from_dict(cls, data: dict[str, Any], sfreq: float | None = None) -> "PhaseEstimator":
        """Undo `to_dict`. With `sfreq`, the filter is made for that sampling rate."""
        fields = {key: value for key, value in data.items() if key != "sfreq"}
        fields |= {key: tuple(data[key]) for key in ("band", "spectrum")}
        return cls(Calibration(**fields), data["sfreq"] if sfreq is None else sfreq)


def _calibrate(signal: NDArray[np.float64], sfreq: float, band: tuple[float, float]) -> Calibration:
    stretches = spectra.runs(spectra.clean_samples(signal, sfreq), spectra.LEAST_RUN_S * sfreq)
    total_s = len(signal) / sfreq
    clean_s = sum(each.stop - each.start for each in stretches) / sfreq
    if total_s < LEAST_S or clean_s < LEAST_S - 0.5:  # The last piece may be incomplete.
        found = f"it lasts {total_s:.1f} s"
        if total_s >= LEAST_S:
            found = f"of its {total_s:.0f} s, {clean_s:.0f} s are not flat, missing or artifact"
        raise InputError(
            f"Too little signal to calibrate on: {found}, and {LEAST_S:g} s are the least. "
            "Record a minute or more of quiet rest."
        )
    spans, powers = spectra.segment_spectra(signal, sfreq, stretches)
    lengths = spans[:, 1] - spans[:, 0]
    spectrum = np.average(powers, axis=0, weights=lengths)
    peak = spectra.find_peak(spectrum, band)
    if peak is None or peak.snr_db < LEAST_SNR_DB:
        found = "the spectrum has no peak there"
        if peak:
            found = (
                f"its highest peak, at {peak.hz:.1f} Hz, is {peak.snr_db:.1f} dB above the "
                f"background, and {LEAST_SNR_DB:g} dB are the least"
            )
        raise InputError(
            f"The rhythm at {band[0]:g}-{band[1]:g} Hz is too weak to have a phase: {found}. "
            "Check the electrodes and record again with the person relaxed, or choose other "
            "channels or another band."
        )
    estimates, truth = _held_out(signal, sfreq, band, stretches, spans, powers, peak.background)
    bias_deg, sd_deg = phase_error(estimates, truth)
    gate = float(np.median(np.abs(estimates)))
    return Calibration(
        band,
        peak.hz,
        peak.snr_db,
        gate,
        bias_deg,
        sd_deg,
        clean_s,
        peak.background,
        tuple(spectrum.tolist()),
    )


def _held_out(
    signal: NDArray[np.float64],
    sfreq: float,
    band: tuple[float, float],
    stretches: list[slice],
    spans: NDArray[np.int64],
    powers: NDArray[np.float64],
    background: float,
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Give estimates and truth, each tenth of the time by a filter whose spectrum excludes it."""
    before, after = round(WINDOW_S * sfreq), round(FILTER_S * sfreq)
    truth = np.zeros(len(signal), complex)
    for stretch in stretches:
        truth[stretch] = true_analytic(signal[stretch], sfreq, band)
    moments = np.concatenate([np.arange(s.start + before, s.stop - after) for s in stretches])
    estimates = []
    for fold in np.array_split(moments, _N_FOLDS):
        first, stop = fold[0] - before, fold[-1] + 1
        apart = (spans[:, 1] <= first) | (spans[:, 0] >= stop + after)
        spectrum = np.average(powers[apart], axis=0, weights=np.diff(spans[apart])[:, 0])
        [weights] = design(spectrum, background, sfreq, band)
        piece = np.zeros(stop - first)  # Artifacts between the stretches stay out of the FFT.
        for stretch in stretches:
            if (start := max(first, stretch.start)) < (end := min(stop, stretch.stop)):
                piece[start - first : end - first] = signal[start:end]
        estimates.append(fftconvolve(piece, weights[::-1])[fold - first])
    return np.concatenate(estimates), truth[moments]
