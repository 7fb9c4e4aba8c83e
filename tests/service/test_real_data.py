"""Real recordings and diaries, through the whole pipeline."""

import json
from datetime import UTC, datetime, timedelta

import mne
import numpy as np
import pytest
from scipy import io

import monitor
from monitor.core.settings.schedule import Channels
from monitor.recordings.channels import select_channels
from monitor.recordings.formats.through_mne import from_mne
from monitor.recordings.stimuli.artifacts import artifact_events
from tests.synthetic import FEATURES, values


def test_three_days_of_headband_runs(data, run):
    command = "backfill --patient p --schedule visual-evoked", data / "recordings" / "visual-3days"
    run(*command)
    first = run("export features --patient p")
    assert "0 new, 0 updated, 6 unchanged" in run(*command).out
    assert run("export features --patient p").out == first.out
    blocks = run("export blocks --patient p").rows
    assert (len(blocks), len({block["start"][:10] for block in blocks})) == (6, 3)
    assert all(int(b["n_trials"]) > 0.9 * int(b["n_pulses"]) and not b["flags"] for b in blocks)
    assert sorted(row["feature"] for row in first.rows) == sorted(FEATURES * 6)
    assert all(float(row["se"]) > 0 and float(row["chance"]) > 0 for row in first.rows)
    assert all(0.57 < float(row["value"]) < 0.67 for row in first.rows if row["feature"] == "nnei")


def only_block(path, schedule, **options):
    (block,) = monitor.measure(path, schedule, **options).itertuples()
    assert np.isfinite(values(block)).all()
    return block


def test_visual_32ch(data):
    block = only_block(
        data / "recordings/visual-32ch/eeglab_data.set", "visual-evoked", event="square"
    )
    assert (block.n_pulses, block.flags) == (80, [])
    assert block.n_trials >= 75
    assert block.nnei == pytest.approx(0.36, abs=0.03)


def test_flicker_64ch(data):
    path = data / "recordings/flicker-64ch/example-epo.fif"
    block = only_block(path, "photic-6hz")
    assert (block.n_pulses, block.flags) == (16 * 30, [])
    assert block.rpci == pytest.approx(0.12, abs=0.03)
    assert only_block(path, "photic-6hz", rate=7).flags == ["no_response"]
    assert "no_response" not in only_block(path, "sensory-steady").flags


def test_flicker_8ch_has_leds_that_run_free_of_its_markers(data):
    (path,) = (data / "recordings/flicker-8ch").glob("*_raw.fif")
    rest, lit = (only_block(path, "photic-6hz", event=code, rate=13) for code in (1, 2))
    assert rest.flags == lit.flags == ["uncalibrated", "no_response"]
    assert lit.n_trials == 8 * 65
    assert lit.phase_variance < rest.phase_variance - 0.15  # It needs no locking.


def test_response_check_on_intracranial_pulses(data):
    responds = {}
    for path in (data / "recordings/intracranial").glob("*.mat"):
        trials = io.loadmat(path)["data"].T[:, None] * 1e-6
        info = mne.create_info(["LA1"], 2048, "seeg")
        table = monitor.measure(
            mne.EpochsArray(trials, info, tmin=-3, verbose="error"), "ieeg-probe"
        )
        assert table.n_trials.tolist() == [len(trials)]
        responds[path.name[:4]] = "no_response" not in table["flags"][0]
    assert responds == {"Fig2": True, "Fig4": True, "Fig5": False, "Fig6": False}


def test_real_artifacts_give_the_pulses_and_muscles_give_none(data):
    n_found = 0
    for path in (data / "recordings/intracranial").glob("*.mat"):
        trials = io.loadmat(path)["data"].T * 1e-6
        steps = np.diff(trials, prepend=trials[:, :1])  # Joined without a jump.
        info = mne.create_info(["LA1"], 2048, "seeg")
        recording = from_mne(mne.io.RawArray(steps.cumsum()[None], info, verbose="error"), "raw")
        events, _ = artifact_events(recording, select_channels(recording, Channels()))
        n_found += sum(abs(event.at_s % 6 - 3) < 0.002 for event in events)
    assert n_found == 48
    (path,) = (data / "recordings/flicker-8ch").glob("*_raw.fif")
    with pytest.raises(monitor.InputError, match="irregular bursts"):
        monitor.measure(path, "visual-evoked", event="from-artifacts")


def test_rest(data):
    for path in (data / "recordings/rest").glob("*.edf"):
        (block,) = monitor.measure(path, "rest").itertuples()
        assert block.alpha_coherence > 2 * block.alpha_coherence_chance


def test_awkward_files(data):
    def measure(name, event):
        options = {"event": event, "timezone": "Europe/Amsterdam"}
        return monitor.measure(data / "awkward" / name, "visual-evoked", **options)

    clean = measure("clean.edf", "flash")
    assert (
        timedelta(0)
        < clean.start[0] - datetime(2024, 7, 1, 21, 10, 4, tzinfo=UTC)
        < timedelta(seconds=1)
    )
    for name, case in json.loads((data / "awkward/cases.json").read_text()).items():
        if case["expect"].startswith("names: "):
            with pytest.raises(monitor.InputError, match=f"{name}: .*{case['expect'][7:]}"):
                measure(name, case["event"])
            continue
        table = measure(name, case["event"])
        if case["expect"].startswith("two blocks"):
            assert round((table.start[1] - table.start[0]) / timedelta(hours=1)) == 2
            continue
        assert table.n_pulses.tolist() == [32], name
        np.testing.assert_allclose(table[FEATURES], clean[FEATURES], atol=0.002, err_msg=name)
        assert (
            table.start.isna()[0]
            if "unknown" in case["expect"]
            else table.start[0] == clean.start[0]
        )


def test_own_readers_agree_with_mne_on_files_from_real_systems(data):
    from monitor.recordings.formats.readers import open_recording

    for name in ("MB0400FU.EDF", "test.bdf", "test_bdf_stim_channel.bdf", "test.vhdr"):
        ours, raw = (
            open_recording(data / "formats" / name),
            mne.io.read_raw(data / "formats" / name, verbose="error"),
        )
        expected = raw.get_data([0, 2], 101, 1234) * 1e6
        np.testing.assert_allclose(ours.read([0, 2], 101, 1234), expected, atol=1e-6)
        assert ours.start.replace(tzinfo=UTC) == raw.info["meas_date"]


def test_inspect_reads_files_from_real_systems(data, run):
    found = {path.name: run("inspect --json", path).json for path in (data / "formats").iterdir()}
    assert "annotations only" in found.pop("SC4001EC-Hypnogram.edf")["notes"][0]
    assert len(found) == 15
    assert all(each["channels"] and each["suggestions"] for each in found.values())
    assert sum(event["count"] for event in found["clock_resets.xdf"]["events"]) > 170


def test_inspect_reads_every_recording(data, run):
    endings = (".edf", ".mat", ".set", ".vhdr", "-epo.fif", "_raw.fif")
    paths = [p for p in (data / "recordings").glob("*/*") if p.name.endswith(endings)]
    paths += (data / "recordings/visual-3days").glob("*.csv")
    assert len(paths) == 19
    for path in paths:
        found = run("inspect --json", path).json
        assert found["channels"] or found["notes"], path


def test_nihon_kohden_agrees_with_its_own_edf_export(data):
    native, export = (
        monitor.measure(data / "formats" / f"MB0400FU.{ending}", "rest")
        for ending in ("EEG", "EDF")
    )
    assert native.start[0] == export.start[0]
    assert native.quality[0]["bad_channels"] == export.quality[0]["bad_channels"]
    np.testing.assert_allclose(native.alpha_coherence, export.alpha_coherence, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "patient", "count"),
    [
        ("seizures", "p", 274),
        ("headache-days", "p", 130),
        ("migraine-cohort", "2", 43),
        ("migraine-buddy-export", "p", 1),
    ],
)
def test_diaries_import(data, run, name, patient, count):
    run(f"diary import --patient {patient} --timezone UTC", data / "diaries" / f"{name}.csv")
    assert len(run(f"export diary --patient {patient}").rows) == count
