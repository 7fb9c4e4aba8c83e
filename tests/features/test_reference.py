"""The kernels against the plain version, and against values from real recordings."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import io, signal

from benchmarks import reference
from monitor import features

RATES = st.sampled_from([100, 128, 160, 250, 256, 500, 512, 999.5, 1000, 2048, 4000])
CASES = {
    "sfreq": RATES,
    "n_trials": st.sampled_from([3, 4, 7, 20, 33, 100]),
    "n_channels": st.integers(2, 11),
    "dtype": st.sampled_from([np.float32, np.float64]),
    "offset": st.sampled_from([0, 1000]),
    "seed": st.integers(0, 1000),
}


def noisy_epochs(sfreq, n_trials, n_channels, dtype, offset, seed, seconds):
    """Red and white noise with drift, hum, a response and offsets, in volts."""
    rng = np.random.default_rng(seed)
    shape = (n_trials, n_channels, round(seconds * sfreq) + seed % 7)
    red = signal.lfilter([1], [1, -np.exp(-20 / sfreq)], rng.normal(size=shape))
    time = np.arange(shape[2]) / sfreq
    data = red / red.std() + 0.3 * rng.normal(size=shape) + 0.3 * np.sin(2 * np.pi * 31 * time)
    data += seed % 3 * 10 * np.sin(2 * np.pi * (49.9 * time + rng.random((n_trials, 1, 1))))
    data += rng.normal(size=(*shape[:2], 1)) * time + offset * rng.uniform(
        0.5, 1.5, (n_channels, 1)
    )
    return (1e-5 * data).astype(dtype)


@given(**CASES, end=st.sampled_from([0.055, 0.115, 0.18, 0.4]), fmax=st.sampled_from([45, 70, 400]))
def test_phase_clustering(end, fmax, **case):
    arguments = noisy_epochs(**case, seconds=1), case["sfreq"], -0.5, (0.015, end), fmax
    for denominator in ("mean", "rms"):
        result = features.phase_clustering(*arguments, denominator=denominator)
        rpci, nnei, pci = reference.phase_clustering(*arguments, denominator)
        assert_allclose([result.rpci, result.nnei], [rpci, nnei], atol=1e-4)
        assert_allclose(result.pci, pci, atol=1e-4)


@given(**CASES, band=st.sampled_from([(10, 20), (20, 30), (2, 40)]))
def test_phase_variance(band, **case):
    arguments = noisy_epochs(**case, seconds=1), case["sfreq"], -0.5, band
    result, (mean, per_channel) = (
        features.phase_variance(*arguments),
        reference.phase_variance(*arguments),
    )
    assert result.mean == pytest.approx(mean, abs=1e-3)
    assert_allclose(result.per_channel, per_channel, atol=1e-3)


@given(
    **CASES,
    band=st.sampled_from([(8, 12), (0.5, 3), (12, 30)]),
    end=st.sampled_from([0.17, 0.5, 2]),
)
def test_coherence(band, end, **case):
    arguments = noisy_epochs(**case, seconds=2.6), case["sfreq"], -0.3, band, (0, end)
    result, (mean, matrix) = features.coherence(*arguments), reference.coherence(*arguments)
    assert result.mean == pytest.approx(mean, abs=1e-3)
    assert_allclose(result.matrix, matrix, atol=1e-3)


def test_no_phase_slips_among_thousands_of_trials():
    # One trial unwrapped the other way would move its channel by about 0.1.
    epochs = np.random.default_rng(0).standard_normal((100, 120, 1000), np.float32)
    _, expected = reference.phase_variance(epochs, 1000, -0.5)
    assert_allclose(features.phase_variance(epochs, 1000, -0.5).per_channel, expected, atol=1e-3)


def test_window_too_long_for_a_matrix():
    epochs = np.random.default_rng(0).normal(size=(4, 2, 8000))
    arguments = epochs, 2000, -1, (10, 20), (0, 1)
    expected, _ = reference.phase_variance(*arguments)
    assert features.phase_variance(*arguments).mean == pytest.approx(expected, abs=1e-3)


def real_epochs(folder, case):
    path, (_, _, length) = folder / case["file"], case["shape"]
    lead = round(-case["tmin"] * case["sfreq"])
    if path.suffix == ".mat":
        return io.loadmat(path)["data"].T[:, None, 5120:7168]
    if path.suffix == ".fif":
        stored = mne.read_epochs(path, verbose="error").get_data()
        by_cycle = "k * 256" in case["epochs"]
        onsets = [round(k * 256 / 6) for k in range(6, 84)] if by_cycle else range(256, 3500, 768)
        return np.concatenate([stored[..., at - lead :][..., :length] for at in onsets])
    if path.suffix == ".set":
        raw = mne.io.read_raw_eeglab(path, verbose="error")
        events, _ = mne.events_from_annotations(raw, {"square": 1}, verbose="error")
        samples, onsets = raw.get_data(), events[:, 0]
    else:
        table = pd.read_csv(path)
        samples, onsets = table.iloc[:, 1:5].to_numpy().T, np.flatnonzero(table["Marker"])
    fitting = [at - lead for at in onsets if lead <= at <= samples.shape[1] - length + lead]
    return np.stack([samples[:, at : at + length] for at in fitting])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_expected_values_of_real_recordings(data, dtype):
    cases = json.loads((data / "recordings" / "expected.json").read_text())
    assert len(cases) >= 13
    for case in cases:
        epochs = real_epochs(data / "recordings", case).astype(dtype)
        assert list(epochs.shape) == case["shape"]
        basics = epochs, case["sfreq"], case["tmin"]
        pci = features.phase_clustering(*basics, case["pci_window"], case["fmax"])
        found = {"rpci": pci.rpci, "nnei": pci.nnei}
        found["phase_variance"] = features.phase_variance(*basics).mean
        if "alpha_coherence" in case:
            found["alpha_coherence"] = features.coherence(*basics).mean
        assert found == pytest.approx({name: case[name] for name in found}, abs=1e-4), case["file"]
