"""Errors and chance levels against the scatter and mean of simulated blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import reference
from benchmarks.calibration import SFREQ, TMIN, Scene, error_ratios
from monitor import features

# With this many blocks, the true scatter is itself known to 6 %.
N_BLOCKS = 150


def mean_values(scene):
    """Leave the errors and chance levels unread, since they cost more than the values."""
    rng, rows = np.random.default_rng(1), []
    for _ in range(N_BLOCKS):
        given = scene.block(rng).astype(np.float32), SFREQ, TMIN
        pci, alpha = features.phase_clustering(*given), features.coherence(*given, window=(0, 0.5))
        rows.append([pci.rpci, pci.nnei, features.phase_variance(*given).mean, alpha.mean])
    return np.mean(rows, axis=0)


@pytest.mark.parametrize(
    "scene",
    [Scene(20, 8), Scene(60, 4, 1.0, 0.3), Scene(30, 4, 5.0, 0.6), Scene(120, 4, 1.0, 0.3, 42)],
    ids=["no response", "weak response", "strong response", "overlapping flashes"],
)
def test_errors_match_the_scatter_and_chance_matches_blocks_without_response(scene):
    estimates = scene.estimates(N_BLOCKS)
    # By design, coherence's error is a quarter too large for wholly unrelated channels.
    assert_allclose(error_ratios(estimates), [1, 1, 1, 1 if scene.shared else 1.25], atol=0.2)
    empty = Scene(scene.n_trials, scene.n_channels, spacing=scene.spacing)
    assert_allclose(estimates[2].mean(axis=1), mean_values(empty), rtol=0.12)


@pytest.mark.parametrize(("n_trials", "alpha"), [(20, 0.185), (100, 0.08)])
def test_chance_of_white_noise_falls_with_the_number_of_trials(n_trials, alpha):
    wide = np.random.default_rng(1).normal(size=(n_trials, 4000, 30))
    rpci = reference.phase_clustering(wide, 250, 0)[0]
    noise = np.random.default_rng(0).normal(size=(n_trials, 32, 750))
    assert features.phase_clustering(noise, 250, -0.5).rpci_chance == pytest.approx(rpci, rel=0.05)
    result = features.coherence(noise, 250, -0.5)
    assert [result.chance, result.mean] == pytest.approx([alpha, alpha], abs=0.003)


def test_too_few_trials_give_no_error():
    noise = np.random.default_rng(0).normal(size=(3, 2, 750))
    assert np.isnan(features.phase_clustering(noise, 250, -0.5).rpci_se)
    assert np.isnan(features.coherence(noise, 250, -0.5).se)
