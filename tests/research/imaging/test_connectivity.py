import nibabel as nib
import numpy as np
import pytest
from nilearn.image import smooth_img
from scipy import fft, signal, stats

from monitor.research.imaging import connectivity


def test_r_is_pearsons_after_one_regression_on_confounds_and_the_stop_band():
    rng = np.random.default_rng(0)
    series, confounds = rng.normal(size=(150, 400)), rng.normal(size=(3, 150))
    every, time = fft.idct(np.eye(150), norm="ortho", axis=0), np.arange(150.0)
    hz = time / (2 * 150 * 2.0)
    design = np.column_stack([every[:, (hz < 0.01) | (hz > 0.1)], time, time**2, confounds.T])
    rest = series - design @ np.linalg.lstsq(design, series)[0]

    cosines = connectivity.band_cosines(150, 2.0)
    weights, basis = series.T @ cosines, connectivity.nuisance(cosines, list(confounds))
    found = connectivity.correlate(np.float32(weights[1:]), weights[0], basis, np.ones(399, bool))
    assert found.r == pytest.approx(np.corrcoef(rest.T)[0, 1:], abs=1e-5)
    assert found.dof == 150 - design.shape[1] - 1


def test_smoothing_is_nilearns():
    volume = np.zeros((21, 21, 21), np.float32)
    volume[10, 10, 10] = 1
    expected = smooth_img(nib.Nifti1Image(volume, np.diag([2, 3, 4, 1])), 6).get_fdata()
    smoothed = connectivity.smooth(volume, np.ones(volume.shape, bool), np.array([2, 3, 4]))
    assert smoothed == pytest.approx(expected.ravel(), abs=1e-6)


def test_slow_noise_is_significant_in_about_one_run_of_twenty():
    rng, cosines = np.random.default_rng(0), connectivity.band_cosines(100, 2.0)
    hits = naive = 0
    for _ in range(200):
        series = signal.lfilter([1], [1, -0.9], rng.normal(size=(407, 100)))
        weights, basis = series @ cosines, connectivity.nuisance(cosines, list(series[-6:]))
        found = connectivity.correlate(
            np.float32(weights[1:401]), weights[0], basis, np.ones(400, bool)
        )
        hits += found.p.min() <= 0.05
        naive += np.arctanh(abs(found.r).max()) * np.sqrt(97) > stats.norm.isf(0.025 / 400)
    assert 3 <= hits <= 17
    assert naive > 190  # Bonferroni alone, with the volumes taken as independent.
