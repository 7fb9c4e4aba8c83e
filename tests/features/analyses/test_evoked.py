"""Measures of the evoked response, in time and frequency."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.io import loadmat

from monitor import InputError, features
from monitor.core.block import Trials
from monitor.core.errors import NotMeasurableError
from monitor.features.analyses.evoked import Components, Evoked
from monitor.features.analyses.oscillations import InducedPower, PciMap, PhasePreservation
from monitor.features.wavelets import morlet

SFREQ, TIMES = 250, np.arange(-250, 350) / 250
MAP = np.linspace(-1, 1, 16)[:, None]


def trials(signal=0.0, seed=0, count=40):
    data = 1e-6 * (np.random.default_rng(seed).normal(0, 3, (count, 16, len(TIMES))) + signal)
    names = tuple(f"E{number}" for number in range(16))
    return Trials(data.astype("f"), SFREQ, -1.0, np.full(count, np.inf), channels=names)


def bump(at, width):
    return np.exp(-0.5 * ((TIMES - at) / width) ** 2)


def test_the_published_average(data):
    evoked = loadmat(data / "recordings" / "tms-average" / "sample_tms.mat")["evoked"]
    power = features.gmfp(evoked)
    assert (round(power.max(), 3), power.argmax() - 600) == (2.663, 45)
    assert round(features.late_response_ratio(evoked, 1000, -0.6, late=(0.225, 0.6)), 3) == 1.697
    with pytest.raises(InputError, match="is not inside the epochs"):
        features.late_response_ratio(evoked, 1000, -0.6)


@pytest.mark.parametrize(
    ("evoked", "message"),
    [
        (np.ones(800), "must have shape"),
        (np.ones((1, 800)), "only one usable channel"),
        (np.ones((3, 800)), "do not differ"),
        (np.ones((3, 800)) * [[1], [np.nan], [2]], r"evoked\[1\] holds NaN"),
    ],
)
def test_a_ratio_is_refused_where_there_is_none(evoked, message):
    with pytest.raises(InputError, match=message):
        features.late_response_ratio(evoked, 1000, 0)


def test_components_have_their_size_and_latency_and_noise_has_no_latency():
    own = trials(20 * MAP * bump(0.108, 0.012))
    found = Components().measure(own)
    assert found["n100_ms"].value == pytest.approx(108, abs=4)
    assert found["n100_uv"].value == pytest.approx(20 * MAP[:8].mean(), abs=0.5)
    assert found["n100_uv"].method == "E0, E1, E2, E3, E4, E5, E6, E7"
    local = (20 * MAP[:8] * bump(0.108, 0.012))[:, 272:282].std(axis=0).mean()
    assert found["lmfp_n100_uv"].value == pytest.approx(local, rel=0.06)
    assert found["n280_ms"].value is None
    fixed = Components(channels={"n100": ("e14", "E15"), "p25": ("C3", "C1")}).measure(own)
    assert fixed["n100_uv"].value > 0
    assert fixed["p25_uv"].reason == "there is no good channel C3, C1"
    hidden = Components().measure(replace(own, bridge_s=(-0.002, 0.04)))
    assert "under cleaning.bridge_s" in hidden["p25_uv"].reason
    halved = Evoked().measure(replace(own, n_summed=2))["gmfp_peak_uv"].value
    assert halved == pytest.approx(10 * MAP.std(), rel=0.03)


@pytest.mark.parametrize(
    ("analysis", "names"),
    [
        (Evoked(), ["gmfp_peak_uv", "late_response_ratio"]),
        (Components(keep=("n100_uv", "lmfp_p180_uv")), ["n100_uv", "lmfp_p180_uv"]),
        (PciMap(band_hz=(30, 34), summary_hz=(30, 34)), ["time_frequency_pci"]),
        (InducedPower(band_hz=(8, 12), channels=("E1",)), ["induced_alpha_middle"]),
    ],
)
def test_noise_gives_the_chance_level_and_the_error_is_the_scatter(analysis, names):
    shape = 10 * MAP * (bump(0.108, 0.012) + bump(0.2, 0.03) + bump(0.4, 0.05))
    for signal in (0.0, shape):
        found = [analysis.measure(trials(signal, seed, 20)) for seed in range(30)]
        for name in names:
            value, se, chance = np.array(
                [(each[name].value, each[name].se, each[name].chance) for each in found]
            ).T
            assert 0.65 < np.sqrt(np.mean(se**2)) / value.std(ddof=1) < 1.7
            if signal is not shape:
                assert abs(np.mean(value - chance)) < 0.7 * value.std()


def test_wavelets_agree_with_mne():
    own, times = trials(count=3), TIMES[200:400:10]
    theirs = mne.time_frequency.tfr_array_morlet(own.data, SFREQ, [20], 5, verbose="error")
    ours, theirs = morlet(own, 20, 5, times), theirs[:, :, 0, 200:400:10]
    assert np.allclose(ours / np.abs(ours).mean(), theirs / np.abs(theirs).mean(), atol=1e-3)


def test_locked_and_unlocked_bursts_show_in_their_own_maps():
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (40, 1, 1))
    locked = 6 * bump(0.06, 0.03) * np.cos(2 * np.pi * 35 * TIMES)
    unlocked = 6 * bump(0.4, 0.12) * np.cos(2 * np.pi * 10 * TIMES + phases)
    own = trials(locked + unlocked)
    clustering, power = PciMap().measure(own), InducedPower().measure(own)
    assert (
        clustering["time_frequency_pci"].value > 0.8 > 0.2 > clustering["time_frequency_pci"].chance
    )
    assert clustering["pci_map"].values[:8].mean() < 0.2
    assert power["induced_alpha_middle"].value > 1
    assert abs(power["induced_power"].values[25:, 35:43].mean()) < 0.1  # The average is removed.


def test_phase_is_preserved_unless_the_pulse_resets_it():
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (40, 1, 1))
    going, reset = (
        trials(10 * np.cos(2 * np.pi * 9.5 * TIMES + phases * kept)) for kept in (1, TIMES < 0)
    )
    found = PhasePreservation().measure(going)["phase_preservation"]
    assert (found.value > 0.95, found.method) == (True, "9.5 Hz, all channels")
    assert PhasePreservation().measure(reset)["phase_preservation"].value < 0.3
    with pytest.raises(NotMeasurableError, match="came at one phase"):
        PhasePreservation().measure(replace(going, at_one_phase=True))


@pytest.mark.parametrize(
    ("analysis", "spoil", "reason"),
    [
        (Evoked(), lambda t: replace(t, data=t.data[:, :4], channels=t.channels[:4]), "8 channels"),
        (Evoked(), lambda t: t.cut((-0.2, 0.5)), "not inside the epochs"),
        (PciMap(), lambda t: replace(t, sfreq=100.0, tmin=-2.5), "Nyquist"),
        (InducedPower(), lambda t: t.cut((-0.2, 1.0)), "its wavelets need"),
    ],
)
def test_what_the_data_cannot_support_has_a_reason(analysis, spoil, reason):
    with pytest.raises(NotMeasurableError, match=reason):
        analysis.measure(spoil(trials()))
