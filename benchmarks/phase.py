"""The phase estimators' speed and accuracy: `python -m benchmarks.phase [FOLDER]`.

FOLDER holds PhysioNet's S001R01.edf (eegmmidb) and Subject00_1.edf (eegmat).
"""

import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.rhythm import phase_error, true_analytic
from monitor.core.settings.phase import Phasing
from monitor.probing import AutoregressiveEstimator, PhaseEstimator
from monitor.recordings.formats.readers import open_recording
from monitor.service.calibration import rest_signal
from monitor.simulation.rhythm import resting_signal

Estimator = PhaseEstimator | AutoregressiveEstimator
FILES = {
    "S001R01.edf": Phasing(targets=("negative_peak",)),
    "Subject00_1.edf": Phasing(targets=("negative_peak",), around=("F3", "P3", "T3", "Cz")),
}
MOST_US, MOST_BIAS_DEG, MOST_SD_DEG = 50, 10, 35


def second_half_error(
    estimator: Estimator, signal: NDArray[np.float64], ahead_s: float = 0.0, step: int = 1
) -> tuple[float, float]:
    """Give bias and SD over the second half but for its last second, where the truth is unsure."""
    second, ahead = round(estimator.sfreq), round(ahead_s * estimator.sfreq)
    moments = np.arange(len(signal) // 2, len(signal) - second, step)
    estimates = [
        estimator.estimate(signal[at + 1 - second : at + 1], ahead / estimator.sfreq)
        for at in moments
    ]
    truth = true_analytic(signal, estimator.sfreq, estimator.band)
    return phase_error(estimates, truth[moments + ahead])


def _times_us(estimator: Estimator, signal: NDArray[np.float32], count: int) -> list[float]:
    second, times_us = round(estimator.sfreq), []
    for first in range(count):
        window, start = signal[first : first + second], time.perf_counter()
        estimator.estimate(window, 0.013)
        times_us.append(1e6 * (time.perf_counter() - start))
    return times_us


def speed() -> bool:
    print("| Rate, Hz | Estimate, µs | 99th percentile | Thesis's, µs | Calibration, s |")
    print("|---|---|---|---|---|")
    slowest_us = 0.0
    for sfreq in (128, 1000, 5000):
        signal, start = resting_signal(60, sfreq).astype(np.float32), time.perf_counter()
        estimator = PhaseEstimator.calibrate(signal, sfreq)
        fit_s = time.perf_counter() - start
        median_us, top_us = np.percentile(_times_us(estimator, signal, 7000), [50, 99])
        thesis_us = np.median(_times_us(AutoregressiveEstimator(sfreq), signal, 200))
        print(f"| {sfreq} | {median_us:.1f} | {top_us:.1f} | {thesis_us:.0f} | {fit_s:.2f} |")
        slowest_us = max(slowest_us, median_us)
    return slowest_us < MOST_US


def accuracy(folder: Path) -> bool:
    print("\n| File | Ahead, ms | Calibrated | Thesis's |\n|---|---|---|---|")
    is_met, notes = True, []
    for name, phasing in FILES.items():
        signal, sfreq = rest_signal(open_recording(folder / name), phasing)
        half = signal[: len(signal) // 2]
        ours, thesis = PhaseEstimator.calibrate(half, sfreq), AutoregressiveEstimator(sfreq)
        for ahead_s in (0, 0.012, 0.05):
            errors = [second_half_error(each, signal, ahead_s) for each in (ours, thesis)]
            cells = " | ".join(f"{bias:+.1f}° ± {sd:.1f}°" for bias, sd in errors)
            print(f"| {name} | {1e3 * ahead_s:g} | {cells} |")
            if not ahead_s:
                is_met &= abs(errors[0][0]) <= MOST_BIAS_DEG and errors[0][1] <= MOST_SD_DEG
        notes.append(
            f"{name}: peak {ours.peak_hz:.1f} Hz, {ours.snr_db:.1f} dB; expected "
            f"{ours.bias_deg:+.1f}° ± {ours.sd_deg:.1f}°"
        )
        for seconds in (s for s in (20, 60) if s * sfreq < len(half)):
            short = PhaseEstimator.calibrate(half[: round(seconds * sfreq)], sfreq)
            notes[-1] += f"; SD from {seconds} s: {second_half_error(short, signal)[1]:.1f}°"
    print("", *notes, sep="\n")
    return is_met


def simulated(n_people: int = 100) -> None:
    """Show who is accepted from a minute of rest, and how true the expected SD is."""
    print("\n| Rhythm, dB | Accepted | Expected SD | Achieved SD | Their difference's SD |")
    print("|---|---|---|---|---|")
    for snr_db in (-np.inf, 3, 6, 12, 20):
        pairs = []
        for seed in range(n_people):
            signal = resting_signal(120, 128, snr_db=snr_db, seed=seed)
            try:
                estimator = PhaseEstimator.calibrate(signal[: len(signal) // 2], 128)
            except InputError:
                continue
            pairs.append((estimator.sd_deg, second_half_error(estimator, signal, step=3)[1]))
        figures = [*np.mean(pairs, axis=0), np.diff(pairs).std()] if pairs else []
        cells = " | ".join(f"{figure:.1f}°" for figure in figures) if pairs else "- | - | -"
        print(f"| {snr_db:g} | {len(pairs)} of {n_people} | {cells} |")


def main() -> int:
    is_met = speed()
    if len(sys.argv) > 1:
        is_met &= accuracy(Path(sys.argv[1]))
    simulated()
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
