"""Check a train's rate against the EEG that it drives. Lamps run 1-2 % off their setting."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from monitor.recordings.channels import Selection
from monitor.recordings.recording import Recording

TOLERANCE = 0.03  # Wider than a lamp's error, narrower than the step to the next usual rate.
_N_RATES = 301
_MOST_TRAINS, _MOST_CHANNELS = 32, 64
_LONGEST_S = 20.0
_FMAX_HZ = 45.0  # Below mains, whose hum is a line too.
_AROUND_HZ = 2.5
# A rate that is fitted to noise would make that noise look locked, so the evidence must be strong.
_FALSE_LINES = 1e-5
_HEARD = 6.0  # A harmonic's power over that of noise.
_BETTER = 8.0  # A log likelihood ratio.
_SMALLEST_ERROR = 0.0015  # A response's own latency drifts about this much as a train begins.


def true_rate(
    recording: Recording,
    selection: Selection,
    trains: Sequence[tuple[float, float]],
    rate_hz: float,
) -> float | None:
    """Give the rate that the EEG follows in trains of a start and length; None if it shows none.

    That is `rate_hz` itself, unless another within `TOLERANCE` fits clearly better.
    """
    from scipy.special import gammainccinv

    length_s = min(float(np.median([length for _, length in trains])), _LONGEST_S)
    top_hz = min(_FMAX_HZ, 0.45 * selection.sfreq)
    harmonics = rate_hz * np.arange(1, int(top_hz / rate_hz / (1 + TOLERANCE)) + 1)[:12]
    starts = [at_s for at_s, length in trains if length >= length_s]
    if not len(harmonics) or length_s * rate_hz < 4:
        return None
    factors = np.linspace(1 - TOLERANCE, 1 + TOLERANCE, _N_RATES)
    starts = starts[:: -(-len(starts) // _MOST_TRAINS)]
    power = _locked_power(recording, selection, starts, length_s, harmonics, factors)
    scores = power.sum(axis=1)
    # Too few trains cannot tell a rhythm of the brain's own from a response, but overtones can.
    evidence = scores - power.max(axis=1) if len(starts) < 4 else scores
    n_tries = len(power) * (1 + 4 * TOLERANCE * harmonics[-1] * length_s)
    follows = evidence.max(axis=1) > gammainccinv(len(harmonics), _FALSE_LINES / n_tries)
    if not follows.any():
        return None
    score = scores[follows].mean(axis=0)
    best = int(score.argmax())
    if best in (0, _N_RATES - 1):  # The flank of a line that lies further off.
        return None
    heard = np.flatnonzero(power[follows, :, best].mean(axis=0) > _HEARD) + 1
    if np.gcd.reduce(heard) != 1:  # Trains at quite another rate may share some overtones.
        return None
    gain = (scores[follows, best] - scores[follows, _N_RATES // 2]).max()
    is_off = gain > _BETTER and abs(factors[best] - 1) > _SMALLEST_ERROR
    return rate_hz * float(factors[best]) if is_off else rate_hz


def _locked_power(
    recording: Recording,
    selection: Selection,
    starts: list[float],
    length_s: float,
    harmonics: NDArray,
    factors: NDArray,
) -> NDArray[np.float64]:
    """Give the power of the trains' sum over that of noise, as (channels, harmonics, factors)."""
    signals = selection.signals[:: -(-len(selection.signals) // _MOST_CHANNELS)]
    count = int(length_s * selection.sfreq + 1e-6)
    size, total, squares = 1 << (8 * count).bit_length(), np.zeros(1, complex), np.zeros(1)
    freqs = np.fft.rfftfreq(size, 1 / selection.sfreq)
    freqs = freqs[freqs < harmonics[-1] * (1 + TOLERANCE) + _AROUND_HZ]
    for at_s in starts:
        first = round(at_s * selection.sfreq)
        stop = min(first + count, round(recording.stored_s * selection.sfreq))
        with np.errstate(invalid="ignore"):  # Steps have a flatter spectrum than EEG, and no drift.
            steps = np.nan_to_num(np.diff(recording.read(signals, first, stop)), posinf=0, neginf=0)
        spectrum = np.array([np.fft.rfft(row, size)[: len(freqs)].copy() for row in steps])
        total, squares = total + spectrum, squares + np.abs(spectrum) ** 2
    power = np.abs(total) ** 2
    # A rhythm with its own phase in each train is noise, however sharp its peak.
    scatter = (squares - power / len(starts)) * len(starts) / max(1, len(starts) - 1)
    ratios = np.zeros((len(signals), len(harmonics), len(factors)))
    for index, harmonic in enumerate(harmonics):
        floor = np.median(power[:, np.abs(freqs - harmonic) < _AROUND_HZ], axis=1) / np.log(2)
        for channel in np.flatnonzero(floor > 0):
            ratio = power[channel] / np.maximum(floor[channel], scatter[channel])
            ratios[channel, index] = np.interp(harmonic * factors, freqs, ratio)
    return ratios
