"""Closed forms, invariances and refusals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from monitor import InputError, features

SFREQ, TMIN = 500, -1.0
TIME = TMIN + np.arange(2000) / SFREQ
FUNCTIONS = [features.phase_clustering, features.phase_variance, features.coherence]


@pytest.fixture
def epochs():
    return np.random.default_rng(0).normal(size=(20, 5, len(TIME))) + 0.3 * np.sin(190 * TIME)


def all_values(epochs):
    pci, phase, alpha = (function(epochs, SFREQ, TMIN) for function in FUNCTIONS)
    return [pci.rpci, pci.nnei, phase.mean, alpha.mean]


def test_identical_trials_cluster_fully_and_do_not_vary(epochs):
    same = np.repeat(epochs[:1], 6, axis=0)
    assert_allclose(features.phase_clustering(same, SFREQ, TMIN).pci, 1, atol=1e-12)
    assert features.phase_variance(same, SFREQ, TMIN).mean == 0


def test_pci_is_weighted_by_amplitude(epochs):
    # Unweighted inter-trial coherence would be 0.
    opposed = epochs[0] * np.array([3, -1])[:, None, None]
    assert_allclose(features.phase_clustering(opposed, SFREQ, TMIN).pci, 2 / 4, atol=1e-5)
    rms = features.phase_clustering(opposed, SFREQ, TMIN, denominator="rms")
    assert_allclose(rms.pci, 1 / np.sqrt(5), atol=1e-5)


def test_locked_gamma_over_an_unlocked_base_frequency_gives_rpci_of_one():
    waves = [
        sign * np.cos(20 * np.pi * TIME) + 0.1 * np.cos(100 * np.pi * TIME) for sign in (1, -1)
    ]
    result = features.phase_clustering(np.array(waves)[:, None], SFREQ, TMIN)
    assert_allclose([result.rpci, result.nnei], 1, atol=0.02)
    assert_array_equal(result.freqs, [10, 20, 30, 40, 50, 60, 70])


def test_phase_variance_of_sines_is_that_of_their_frequencies():
    hz, phases = np.array([13.0, 14.0, 15.0, 17.0]), np.array([0.0, 1.0, 4.0, 2.5])
    sines = np.cos(2 * np.pi * hz[:, None] * TIME + phases[:, None])[:, None]
    expected = np.var(2 * np.pi * hz) * np.mean((np.arange(48) / SFREQ) ** 2)
    assert features.phase_variance(sines, SFREQ, TMIN).mean == pytest.approx(expected, rel=0.01)


def test_coherence_is_correlation_across_trials():
    first, second = np.random.default_rng(0).normal(size=(2, 30))
    weights = np.column_stack([first, -2 * first, second])
    matrix = features.coherence(
        weights[..., None] * np.cos(20 * np.pi * TIME + 0.3), SFREQ, TMIN
    ).matrix
    assert_allclose(matrix, np.abs(np.corrcoef(weights.T)), atol=1e-4)


def test_coherence_ignores_the_response_and_averages_the_chosen_pairs(epochs):
    plain = features.coherence(epochs, SFREQ, TMIN)
    pairs = np.zeros((5, 5), bool)
    pairs[3, 1] = pairs[0, 4] = True
    chosen = features.coherence(epochs + 20 * np.sin(20 * np.pi * TIME), SFREQ, TMIN, pairs=pairs)
    assert chosen.mean == pytest.approx(plain.matrix[pairs].mean(), abs=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-9,
        lambda x: x * -1e9,
        lambda x: x * np.arange(1, 6)[:, None],
        lambda x: x + 1e7 * np.arange(20)[:, None, None],
        lambda x: x[::-1, ::-1],
        np.asfortranarray,
        lambda x: np.round(x * 1e6).astype(int),
        lambda x: x.astype(">f4"),
    ],
    ids=["tiny", "huge", "gains", "offsets", "order", "layout", "integers", "big-endian"],
)
def test_invariance(epochs, change):
    assert_allclose(all_values(change(epochs)), all_values(epochs), atol=1e-5)


def test_pci_ignores_a_linear_trend(epochs):
    drift = np.random.default_rng(1).normal(0, 100, (20, 5, 1)) * TIME
    assert_allclose(all_values(epochs + drift)[:2], all_values(epochs)[:2], atol=1e-5)


def test_input_is_unchanged_and_may_be_read_only(epochs):
    before = epochs.copy()
    expected = all_values(epochs)
    epochs.flags.writeable = False
    assert all_values(epochs) == expected
    assert_array_equal(epochs, before)


def test_flat_channel_is_missing_and_left_out_of_the_mean(epochs):
    epochs[:, 2] = 0.1
    assert_allclose(all_values(epochs), all_values(np.delete(epochs, 2, axis=1)), atol=1e-6)
    pci, phase, alpha = (function(epochs, SFREQ, TMIN) for function in FUNCTIONS)
    assert np.isnan([*pci.pci[2], phase.per_channel[2], *alpha.matrix[2]]).all()
    assert np.isfinite([pci.rpci_se, pci.nnei_chance, phase.se, phase.chance, alpha.se]).all()


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epochs": np.ones((4, 2000))}, r"shape \(trials, channels, samples\)"),
        ({"epochs": np.ones((1, 4, 2000))}, "trials; got 1"),
        ({"epochs": np.ones((4, 4, 2000))}, "flat|varies"),
        ({"epochs": np.ones((4, 4, 2000), complex)}, "real numbers"),
        ({"sfreq": 0}, "sfreq must be"),
        ({"tmin": float("nan")}, "tmin must be"),
        ({"window": (15, 115)}, "not inside the epochs"),
        ({"window": (-2, 0)}, "not inside the epochs"),
        ({"window": (0.1, 0)}, "two rising numbers"),
        ({"window": (0, 0.0001)}, "holds 0 samples"),
        ({"run_length": 0}, "run_length"),
    ],
)
def test_refusals(epochs, function, change, message):
    with pytest.raises(InputError, match=message):
        function(**{"epochs": epochs, "sfreq": SFREQ, "tmin": TMIN} | change)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_sample_is_refused_by_place(epochs, function, bad):
    epochs[7, 3, 520] = bad
    with pytest.raises(InputError, match=r"epochs\[7, 3\] holds NaN or infinity"):
        function(epochs, SFREQ, TMIN)


@pytest.mark.parametrize("function", FUNCTIONS[1:])
def test_band_past_nyquist_is_refused(epochs, function):
    with pytest.raises(InputError, match="Nyquist"):
        function(epochs, SFREQ, TMIN, band=(30, 250))
