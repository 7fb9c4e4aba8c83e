"""Motor evoked potentials."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import monitor
from monitor import InputError, features
from monitor.cleaning.emg.sweeps import clean_sweeps
from monitor.core.settings.emg import Emg
from monitor.core.settings.loading import locate

SFREQ = 2000
TIMES = np.arange(-SFREQ, SFREQ) / SFREQ
_SINCE = np.clip(TIMES - 0.023, 0, 0.01)
MEP = np.sin(2 * np.pi * _SINCE / 0.01) / 2  # It starts at 23 ms, and spans 1.


def recording(sizes_uv, labels="tms", names=("FDI",), sfreq=SFREQ):
    rng = np.random.default_rng(0)
    data = rng.normal(0, 2, (len(names), len(sizes_uv) * len(TIMES)))
    data[-1] += np.outer(sizes_uv, MEP).ravel()
    raw = mne.io.RawArray(1e-6 * data, mne.create_info([*names], sfreq, "emg"), verbose="error")
    onsets = (0.5 + np.arange(len(sizes_uv))) * len(TIMES) / sfreq
    return raw.set_annotations(mne.Annotations(onsets, 0, labels))


def ramp(levels, half=50, top=3000):
    levels, rng = np.repeat(levels, 10), np.random.default_rng(1)
    sizes = top / (1 + np.exp((half - levels) / 3)) * rng.normal(1, 0.15, len(levels))
    return monitor.measure(recording(sizes, [f"tms {n} %" for n in levels]), "tms-motor").iloc[0]


@pytest.mark.parametrize("name", ["ID01", "ID10_1"])
def test_amplitudes_and_latencies_agree_with_the_authors(data, name):
    folder = data / "recordings" / "tms-mep-sweeps"
    theirs = pd.read_csv(folder / f"{name}_features.csv")
    answered = (theirs["Amplitude"] > 0).to_numpy()
    given = loadmat(folder / f"{name}.mat")["meps"].T[answered], 3000, -0.05, (0.015, 0.15)
    assert (
        np.median(abs(features.mep_amplitudes(*given) / theirs["Amplitude"][answered] - 1)) < 0.01
    )
    off_ms = abs(1e3 * features.mep_latencies(*given) - theirs["Latency"][answered])
    assert np.mean(off_ms < 1) > 0.95


def test_a_real_recording_of_emg_alone(data, run, tmp_path):
    file = data / "recordings" / "tms-emg" / "Example Data 1.vhdr"
    (block,) = run("measure --schedule tms-motor --json", file).json["blocks"]
    assert (block["n_pulses"], block["n_trials"], block["flags"]) == (20, 20, [])
    assert block["features"]["mep_amplitude_uv"]["method"] == "RFDI"
    assert block["features"]["rpci"]["reason"] == "the recording has no EEG channel"
    assert "--schedule tms-motor" in run("inspect", file).out

    text = locate("schedule", "tms-motor").read_text("utf-8")
    (tmp_path / "raw.toml").write_text(text.replace("[20, 500]", "[]\nmains_hz = []\n").replace(
        "tense_uv = 50", "tense_uv = 500"), "utf-8")  # fmt: skip
    sweeps = monitor.measure(file, tmp_path / "raw.toml")["details"][0]["mep_sweeps"].unstack()
    sizes = features.mep_amplitudes(sweeps, 5000, -0.02, (0.015, 0.06))
    assert sizes[:4].round().tolist() == [2746, 604, 642, 2832]


def test_a_window_may_outlast_only_sweeps_that_hold_a_whole_response():
    assert features.mep_amplitudes([MEP[1900:2200]], SFREQ, -0.05, (0.015, 0.15)) == pytest.approx(
        1
    )
    with pytest.raises(InputError, match="not inside"):
        features.mep_amplitudes([MEP[1900:2055]], SFREQ, -0.05)


def test_hum_and_the_artifact_go_and_faulty_sweeps_are_told():
    rng = np.random.default_rng(0)
    sweeps = 1e-3 * MEP + rng.normal(0, 2e-6, (6, len(TIMES))) + 0.05
    sweeps += 1e-4 * np.sin(2 * np.pi * 60 * TIMES + rng.uniform(0, 6, (6, 1))) + 0.02 * (
        TIMES == 0
    )
    sweeps[1, 1500:1700] += rng.normal(0, 3e-5, 200)
    sweeps[2], sweeps[3, 2100] = 0.05, np.nan
    sweeps[4] = np.clip(sweeps[4] + 0.01 * MEP, 0.048, 0.052)
    sweeps[5] += 0.02 * MEP  # A huge response is not tension.
    cleaned, tense, unusable = clean_sweeps(sweeps, SFREQ, -1, Emg())
    assert (np.flatnonzero(tense).tolist(), np.flatnonzero(unusable).tolist()) == ([1], [2, 3, 4])
    assert features.mep_amplitudes(cleaned, SFREQ, -1)[0] == pytest.approx(
        0.95e-3, rel=0.02
    )  # The filter takes 5 %.
    assert features.mep_latencies(cleaned, SFREQ, -1)[0] == pytest.approx(0.023, abs=6e-4)


def test_the_recruitment_curve_is_recovered():
    row = ramp(range(38, 68, 4))
    for name, truth in (("top_uv", 3000), ("half_percent", 50), ("slope_uv", 3000 / 12)):
        value, se = row[f"recruitment_{name}"], row[f"recruitment_{name}_se"]
        assert abs(value - truth) < 3 * se < 0.4 * truth
    assert row["mep_amplitude_uv"] == pytest.approx(3000, rel=0.15)  # At the top of the ramp.
    assert row["mep_latency_ms"] == pytest.approx(23, abs=0.6)


@pytest.mark.parametrize(
    ("levels", "curve", "reason"),
    [
        (range(40, 52, 2), {}, "does not level off"),
        (range(40, 48, 2), {}, "needs 5 intensities"),
        (range(40, 52, 2), {"top": 0}, "do not rise"),
    ],
)
def test_a_top_that_was_not_reached_is_not_guessed(levels, curve, reason):
    assert reason in ramp(levels, **curve)["recruitment_top_uv_reason"]


def test_a_muscle_that_never_answers_is_flagged_and_has_no_latency():
    row = monitor.measure(recording([0] * 12), "tms-motor").iloc[0]
    assert row["flags"] == ["no_response"]
    assert row["mep_amplitude_uv"] == pytest.approx(row["mep_amplitude_uv_chance"], rel=0.3)
    assert "0 responses" in row["mep_latency_ms_reason"]


def test_the_muscle_is_the_named_one_else_the_one_that_answers(tmp_path):
    raw, text = (
        recording([800] * 10, names=("EMG 1", "EMG 2")),
        locate("schedule", "tms-motor").read_text("utf-8"),
    )
    assert monitor.measure(raw, "tms-motor")["quality"][0]["muscle"] == "EMG 2"
    (tmp_path / "own.toml").write_text(
        text.replace('# channel = "RFDI"', 'channel = "emg1"'), "utf-8"
    )
    assert monitor.measure(raw, tmp_path / "own.toml")["flags"][0] == ["no_response"]


def test_slow_emg_is_not_measured():
    row = monitor.measure(recording([800] * 10, sfreq=500), "tms-motor").iloc[0]
    assert row["mep_amplitude_uv_reason"] == "the EMG is sampled at 500 Hz, and an MEP needs 1000"


def test_clipped_responses_never_lower_a_value():
    levels = np.repeat(range(40, 70, 5), 10)
    sizes = 7000 / (1 + np.exp((55 - levels) / 4)) * np.random.default_rng(0).normal(1, 0.1, 60)
    raw = recording(sizes, [f"tms {level} %" for level in levels])
    raw._data = raw._data.clip(-2.5e-3, 2.5e-3)
    row = monitor.measure(raw, "tms-motor").iloc[0]
    assert "clipped" in row["mep_amplitude_uv_reason"]
    assert np.isnan(row["recruitment_top_uv"])


@pytest.mark.parametrize(("early_s", "wanted"), [(0.012, 946), (-0.01, 946), (-0.04, np.nan)])
def test_markers_move_to_the_artifact_in_the_emg(early_s, wanted):
    raw = recording([1000] * 10)
    raw._data[0, SFREQ :: 2 * SFREQ] += 5e-3
    raw.annotations.onset[:] -= early_s
    row = monitor.measure(raw, "tms-motor").iloc[0]
    assert row["mep_amplitude_uv"] == pytest.approx(wanted, rel=0.02, nan_ok=True)


@pytest.mark.parametrize(
    "shape", [3e-3 * (TIMES > 0) * np.exp(-abs(TIMES) / 0.005), 1e-3 * np.roll(MEP, 22)]
)
def test_a_decay_or_a_response_beside_the_window_is_no_amplitude(shape):
    raw = recording([0] * 10)
    raw._data[0] += np.tile(shape, 10)
    assert "outside window_s" in monitor.measure(raw, "tms-motor")["mep_amplitude_uv_reason"][0]


def test_a_noisy_chin_does_not_beat_the_hand_and_sham_keeps_to_the_same_muscle():
    raw = recording([300, 0] * 10, ["tms", "sham"] * 10, names=("EMG 1", "EMG 2"))
    raw._data[0] *= 50
    assert [each["muscle"] for each in monitor.measure(raw, "tms-motor")["quality"]] == [
        "EMG 2"
    ] * 2
    raw.rename_channels({"EMG 1": "EMG FDI", "EMG 2": "EMG Chin"})
    assert monitor.measure(raw, "tms-motor")["quality"][0]["muscle"] == "EMG FDI"
