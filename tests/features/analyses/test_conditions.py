"""Pulses that were aimed at a phase are measured by condition, without the locked rhythm."""

import mne
import numpy as np
import pytest

import monitor
from monitor.core.settings.loading import locate
from monitor.simulation.tms_eeg import Head

SFREQ, TIMES = 1000, np.arange(-1100, 1400) / 1000
CAP = (
    *("F3", "Fz", "F4", "FC5", "FC1", "FC2", "T7", "C3", "Cz"),
    *("C4", "T8", "CP5", "CP1", "CP2", "P3", "P4", "O1", "O2"),
)
AIMS = {"negative_peak": np.pi, "positive_peak": 0.0, "random": None}


def triggered(response_uv=0.0, blanks=True, late_rad=0.0):
    rng, head, pieces, labels = np.random.default_rng(0), Head(CAP), [], []
    kinds = [(name, pulse) for name in AIMS for pulse in (True, False)[: 1 + blanks]] * 14
    for name, pulse in (kinds[index] for index in rng.permutation(len(kinds))):
        phase = (
            rng.uniform(0, 6.3) if AIMS[name] is None else rng.normal(AIMS[name] + late_rad, 0.3)
        )
        own = np.outer(head.dipole("C3"), 15 * np.cos(2 * np.pi * 10 * TIMES + phase))
        own += (
            pulse
            * response_uv
            * np.outer(head.dipole("Cz"), np.exp(-(((TIMES - 0.19) / 0.04) ** 2)))
        )
        size = pulse * (900 if name == "negative_peak" else 600)
        mep = size / 2 * np.sin(2 * np.pi * np.clip(TIMES - 0.023, 0, 0.01) / 0.01)
        pieces.append(np.vstack([own, mep]) + rng.normal(0, 3, (len(CAP) + 1, len(TIMES))))
        labels.append(f"{'tms 50 %' if pulse else 'blank'} @{name}")
    info = mne.create_info([*CAP, "FDI"], SFREQ, "eeg")
    raw = mne.io.RawArray(1e-6 * np.hstack(pieces), info, verbose="error")
    return raw.set_annotations(mne.Annotations(1.1 + 2.5 * np.arange(len(labels)), 0, labels))


@pytest.fixture
def schedule(tmp_path):
    """As shipped, without the ICA, which these clean data do not need, and with fewer measures."""
    text = locate("schedule", "tms-mu-phase").read_text("utf-8")
    text = text[: text.index("[ica]")] + text[text.index("[emg]") : text.index("[features.")]
    text += '[features]\nmep = {}\nevoked = {}\nphase_preservation.channels = ["C3"]'
    (tmp_path / "own.toml").write_text(text, "utf-8")
    return tmp_path / "own.toml"


def test_the_locked_rhythm_is_no_response_and_the_achieved_phase_is_reported(schedule):
    table = monitor.measure(triggered(late_rad=0.5), schedule, event="tms").set_index("condition")
    assert table["n_pulses"].to_dict() == dict.fromkeys(AIMS, 14)
    for name, row in table.iterrows():
        phase = row["quality"]["phase"]
        assert row["quality"]["response_p"] > 0.01
        assert row["mep_amplitude_uv"] == pytest.approx(
            900 if name == "negative_peak" else 600, rel=0.08
        )
        if name == "random":
            assert (phase["bias_deg"], phase["sd_deg"] > 60) == (None, True)
            assert row["phase_preservation"] > 0.9  # Of the trials as they were.
        else:
            assert (phase["bias_deg"], phase["sd_deg"]) == pytest.approx((29, 17), abs=10)
            assert "one phase" in row["phase_preservation_reason"]


def test_a_true_response_survives_the_subtraction_and_the_shipped_cleaning():
    table = monitor.measure(triggered(response_uv=20), "tms-mu-phase").set_index("condition")
    for _, row in table.iterrows():
        assert row["details"]["evoked"]["Cz", 0.19] == pytest.approx(18, abs=4)
        assert row[["rpci", "nnei", "phase_variance", "alpha_coherence"]].notna().all()
    assert len({str(quality["components"]) for quality in table["quality"]}) == 1


def test_without_blanks_the_rhythm_is_flagged(schedule):
    table = monitor.measure(triggered(blanks=False), schedule).set_index("condition")
    assert ["rhythm_kept" in flags for flags in table["flags"]] == [True, True, False]
    assert "3 whole blanks" in table["quality"]["random"]["phase"]["reason"]


def test_each_condition_is_a_series_and_the_report_draws_its_phases(run, schedule, tmp_path):
    raw = triggered(response_uv=20).set_meas_date(1.7e9)
    raw.save(file := tmp_path / "a_raw.fif", verbose="error")
    for expected in ("3 new", "3 unchanged"):
        assert expected in run("backfill --patient P --again --schedule", schedule, file).out
    assert [row["condition"] for row in run("export series --patient P").rows] == list(AIMS)
    rows = run("export details --patient P --feature gmfp").rows
    assert (len(rows), rows[0]["time_s"], rows[0]["unit"]) == (3 * 900, "-0.2", "µV")
    assert "evoked, gmfp" in run("export details --patient P", status=2).err
    run("report --patient P --output", tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8").count('alt="Achieved phase"') == 3
