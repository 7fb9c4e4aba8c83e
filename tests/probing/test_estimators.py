"""The two phase estimators, and calibration."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal as scipy_signal
from scipy.linalg import solve_toeplitz, toeplitz

from benchmarks.phase import FILES, second_half_error
from monitor import InputError, probing
from monitor.core.rhythm import circular_mean_sd, laplacian_weights, phase_error, true_analytic
from monitor.probing.phase import wiener
from monitor.recordings.formats.readers import open_recording
from monitor.service.calibration import rest_signal
from monitor.simulation.rhythm import resting_signal

SFREQ = 250
REST = resting_signal(120, SFREQ)
MINUTE, TIMES_S = REST[: 60 * SFREQ], np.arange(len(REST)) / SFREQ
calibrate = probing.PhaseEstimator.calibrate


@pytest.fixture(scope="module")
def estimator():
    return calibrate(MINUTE, SFREQ)


def track(estimator, signal, ahead_s=0.0):
    stops = range(61 * SFREQ, 119 * SFREQ, 37)
    return np.array([estimator.estimate(signal[:stop], ahead_s) for stop in stops])


def test_the_truth_is_the_published_recipe():
    taps = scipy_signal.firwin(125, (8, 12), pass_zero=False, fs=SFREQ)
    plain = scipy_signal.hilbert(scipy_signal.filtfilt(taps, 1, REST))[SFREQ:-SFREQ]
    ours = true_analytic([REST + 0.1, -REST], SFREQ)[:, SFREQ:-SFREQ]
    np.testing.assert_allclose(ours, [plain, -plain], atol=1e-3 * np.abs(plain).mean())


def test_circular_statistics():
    angles = np.random.default_rng(0).normal(np.pi + 0.1, 0.5, 100_000)
    assert circular_mean_sd(angles) == pytest.approx(np.degrees([0.1 - np.pi, 0.5]), abs=0.3)
    assert circular_mean_sd([1.0] * 3) == pytest.approx((57.296, 0), abs=1e-3)
    assert np.isnan(circular_mean_sd([])).all()


def test_the_laplacian_goes_by_site():
    names = ["Cz", "c3", "T7", "P3"]
    assert laplacian_weights(names, "C3", ["T3", "CZ"]).tolist() == [-0.5, 1, -0.5, 0]
    assert laplacian_weights(names, "P3", []).tolist() == [0, 0, 0, 1]
    with pytest.raises(InputError, match="there is no F3 among Cz"):
        laplacian_weights(names, "C3", ["F3"])
    with pytest.raises(InputError, match="must differ"):
        laplacian_weights(names, "T7", ["T3"])


@pytest.mark.parametrize("name", FILES)
def test_real_rest_recordings(data, name):
    signal, sfreq = rest_signal(open_recording(data / "recordings" / "rest" / name), FILES[name])
    bias, sd = second_half_error(calibrate(signal[: len(signal) // 2], sfreq), signal)
    assert abs(bias) < 10
    assert sd < 35
    thesis = probing.AutoregressiveEstimator(sfreq)
    assert sd + 10 < second_half_error(thesis, signal, step=round(sfreq / 12))[1] < 60


def test_calibration_finds_the_peak_and_foretells_the_error(estimator):
    bias, sd = second_half_error(estimator, REST, step=5)
    assert estimator.peak_hz == pytest.approx(10.5, abs=0.3)
    assert (estimator.bias_deg, estimator.sd_deg) == pytest.approx((bias, sd), abs=4)
    assert np.mean(np.abs(track(estimator, REST)) > estimator.amplitude_gate) == pytest.approx(
        0.5, abs=0.12
    )


@pytest.mark.parametrize("ahead_s", [0, 0.013, 0.05, 0.1, 0.13])
def test_zero_is_the_positive_peak_and_the_modulus_is_the_amplitude(ahead_s):
    wave = 7 * np.exp(2j * np.pi * 10 * TIMES_S)
    fitted = calibrate(wave.real[: 30 * SFREQ], SFREQ)
    for stop in range(SFREQ, SFREQ + 25, 4):
        due = wave[stop - 1] * np.exp(2j * np.pi * 10 * ahead_s)
        assert fitted.estimate(wave.real[:stop], ahead_s) == pytest.approx(due, rel=0.03)


def test_no_estimate_depends_on_a_later_sample(estimator):
    now, other = 70 * SFREQ, REST.copy()
    other[now:] = np.nan
    for each in (estimator, probing.AutoregressiveEstimator(SFREQ)):
        before = each.estimate(REST[:now], 0.02)
        each.estimate(REST[: now + 50])  # Nor on what it has been shown before.
        assert each.estimate(other[:now], 0.02) == before
        assert each.estimate(other[now - each.n_samples : now], 0.02) == before
        assert np.isnan(each.estimate(other[: now + 1]))


@pytest.mark.parametrize(
    ("spoilt", "gain", "most_deg"),
    [
        ((REST + 0.1).astype(np.float32), 1, 0.2),
        (REST + 1e-3 * TIMES_S, 1, 0.001),
        (REST + 100e-6 * np.sin(2 * np.pi * 0.2 * TIMES_S), 1, 2),
        (REST + 50e-6 * np.sin(2 * np.pi * 50.05 * TIMES_S), 1, 2),
        (REST + 50e-6 * np.sin(2 * np.pi * 59.95 * TIMES_S), 1, 2),
        (REST * 1e6, 1e6, 0.001),
    ],
    ids=["offset", "slope", "sweat", "50 Hz", "60 Hz", "gain"],
)
def test_disturbances_at_calibration_or_after_it_do_not_upset_it(estimator, spoilt, gain, most_deg):
    clean, later = track(estimator, REST), track(estimator, spoilt)
    assert np.abs(phase_error(later, clean)).max() < most_deg
    assert np.abs(later).mean() == pytest.approx(gain * np.abs(clean).mean(), rel=0.01)
    refitted = calibrate(spoilt[: len(MINUTE)], SFREQ)
    assert (
        second_half_error(refitted, REST, step=9)[1]
        < second_half_error(estimator, REST, step=9)[1] + 1.5
    )


def test_a_filtered_export_does_not_flatter_it(estimator):
    sections = scipy_signal.butter(8, (1, 35), "bandpass", fs=SFREQ, output="sos")
    fitted = calibrate(scipy_signal.sosfiltfilt(sections, MINUTE), SFREQ)
    assert fitted.sd_deg > estimator.sd_deg - 3
    assert (
        second_half_error(fitted, REST, step=9)[1]
        < second_half_error(estimator, REST, step=9)[1] + 3
    )


def test_artifacts_are_left_out(estimator):
    spoilt, rng = MINUTE.copy(), np.random.default_rng(1)
    spoilt[10 * SFREQ :] += 2e-3 * np.exp(-TIMES_S[: 50 * SFREQ] / 0.2)  # An electrode pops.
    spoilt[20 * SFREQ : 24 * SFREQ] += rng.normal(0, 60e-6, 4 * SFREQ)
    spoilt[30 * SFREQ : 33 * SFREQ] = 0
    spoilt[[40 * SFREQ, 50 * SFREQ]] = np.nan, np.inf
    fitted = calibrate(spoilt, SFREQ)
    assert (estimator.clean_s, fitted.clean_s) == pytest.approx((60, 49), abs=1.5)
    assert fitted.amplitude_gate == pytest.approx(estimator.amplitude_gate, rel=0.1)
    assert (
        second_half_error(fitted, REST, step=9)[1]
        < second_half_error(estimator, REST, step=9)[1] + 1
    )


@pytest.mark.parametrize("sfreq", [128, 512.5, 5000])
def test_a_stored_calibration_serves_another_rate(estimator, sfreq):
    stored = json.loads(json.dumps(estimator.to_dict(), allow_nan=False))
    assert (track(estimator.from_dict(stored), REST) == track(estimator, REST)).all()
    moved, signal = estimator.from_dict(stored, sfreq), resting_signal(120, sfreq)
    error = second_half_error(moved, signal, step=round(sfreq / 25))
    assert error == pytest.approx(second_half_error(estimator, REST, step=10), abs=2)


def test_a_forecast_is_unbiased_and_passes_the_same_gate(estimator):
    for ahead_s in (0.012, 0.048):
        assert abs(second_half_error(estimator, REST, ahead_s, step=9)[0]) < 10
        sizes = [np.median(np.abs(track(estimator, REST, each))) for each in (0, ahead_s)]
        assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


@pytest.mark.parametrize(("band", "peak_hz"), [((4, 8), 6), ((14, 22), 18)])
def test_other_rhythms(band, peak_hz):
    signal = resting_signal(120, SFREQ, peak_hz=peak_hz, snr_db=15)
    fitted = calibrate(signal[: len(MINUTE)], SFREQ, band)
    assert fitted.peak_hz == pytest.approx(peak_hz, abs=0.4)
    assert second_half_error(fitted, signal, step=9) == pytest.approx((0, 22), abs=8)


@pytest.mark.parametrize(
    ("signal", "sfreq", "band", "message"),
    [
        (MINUTE[: 10 * SFREQ], SFREQ, (8, 12), r"Too little signal.*it lasts 10\.0 s"),
        ([], SFREQ, (8, 12), "Too little signal"),
        (np.zeros(15000), SFREQ, (8, 12), "0 s are not flat"),
        (np.full(15000, np.nan), SFREQ, (8, 12), "0 s are not flat"),
        (np.where(TIMES_S % 2 < 0.1, np.nan, REST), SFREQ, (8, 12), "Too little signal"),
        (np.random.default_rng(0).normal(size=15000), SFREQ, (8, 12), "too weak"),
        (np.random.default_rng(0).normal(size=15000).cumsum(), SFREQ, (8, 12), "too weak"),
        (resting_signal(60, SFREQ, snr_db=-3), SFREQ, (8, 12), "dB above the background"),
        (resting_signal(60, SFREQ, peak_hz=20), SFREQ, (8, 12), "too weak"),
        (np.sin(2 * np.pi * 50 * TIMES_S), SFREQ, (8, 12), "too weak"),
        (TIMES_S, SFREQ, (8, 12), "0 s are not flat"),
        (np.stack([REST, REST]), SFREQ, (8, 12), "one signal"),
        (REST, np.nan, (8, 12), "sampling rates"),
        (REST, SFREQ, (12, 8), "two rising frequencies"),
    ],
)
def test_calibration_refuses_with_the_reason(signal, sfreq, band, message):
    with pytest.raises(InputError, match=message):
        calibrate(signal, sfreq, band)


def test_the_quick_solver_agrees_with_scipys():
    covariance = np.fft.irfft(1 + 1e6 / (1 + np.arange(1000.0)) ** 3)[:300]
    columns = np.random.default_rng(0).normal(size=(300, 3))
    expected = solve_toeplitz(covariance, columns)
    np.testing.assert_allclose(wiener._solve(covariance, columns), expected, atol=1e-8)


def test_an_estimate_needs_its_samples(estimator):
    with pytest.raises(InputError, match="needs the last 188 samples"):
        estimator.estimate(REST[:100])


def test_the_baseline_follows_the_thesis_step_by_step():
    window = resting_signal(2, 1000)[:500]
    taps = scipy_signal.firwin(129, (8, 12), pass_zero=False, fs=1000)
    series = list(scipy_signal.filtfilt(taps, 1, window - window.mean())[64:-64])
    lags = np.array([np.dot(series[lag:], series[: len(series) - lag]) for lag in range(31)])
    model = np.linalg.solve(toeplitz(lags[:30]), lags[1:])
    for _ in range(128):
        series.append(model @ series[:-31:-1])
    expected = scipy_signal.hilbert(series[-128:])[63]
    assert probing.AutoregressiveEstimator(1000).estimate(window) == pytest.approx(
        expected, rel=1e-6, abs=0
    )


def test_importing_the_package_stays_light():
    code = "import sys; from monitor import probing; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
