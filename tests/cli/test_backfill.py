"""`backfill` and `export`, as a researcher would use them."""

import json
import shutil
from datetime import timedelta

import numpy as np
import pytest

import monitor
from monitor.core.settings.loading import shipped
from monitor.service.outputs import cell
from tests.synthetic import START, eeg

BACKFILL = "backfill --patient p --schedule visual-evoked"
EEG = eeg()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in" / "day 2").mkdir(parents=True)
    EEG.brainvision(tmp_path / "in" / "a.vhdr")
    eeg(seed=1).edf(tmp_path / "in" / "day 2" / "b.edf", start=START + timedelta(days=1))
    (tmp_path / "in" / "LICENSE").write_text("Free.")
    (tmp_path / "in" / "notes.csv").write_text("time,note\n10:00,slept\n11:00,woke\n")
    (tmp_path / "in" / "._a.edf").write_text("what macOS leaves")
    return tmp_path / "in"


def blocks(run):
    return run("export blocks --patient p").rows


def test_folder_twice_changes_nothing(run, folder, home):
    first = run(BACKFILL, folder, "--timezone", "Europe/Amsterdam", "--json")
    assert "Created patient 'p', in time zone Europe/Amsterdam" in first.err
    assert [each["outcome"] for each in first.json["files"]] == [
        "passed_over",
        "done",
        "passed_over",
        "done",
    ]
    assert [block["start"][:16] for block in blocks(run)] == [
        "2024-07-01T21:10",
        "2024-07-02T21:10",
    ]
    before = (home / "store.sqlite").read_bytes()
    again = run(BACKFILL, folder, folder / "a.vhdr", "--json")
    assert again.json["blocks"] == {"new": 0, "updated": 0, "unchanged": 2}
    assert "Created" not in again.err
    assert (home / "store.sqlite").read_bytes() == before
    assert b"Secret" not in before


def test_stored_value_is_the_measured_one_and_can_be_traced(run, folder):
    run(BACKFILL, folder / "a.vhdr")
    expected = run("measure --schedule visual-evoked --json", folder / "a.vhdr").json["blocks"][0]
    rows, (series,) = run("export features --patient p").rows, run("export series --patient p").rows
    assert len(rows) == 4
    for row in rows:
        measured = expected["features"][row["feature"]]
        assert [float(row[key]) for key in ("value", "se")] == [measured["value"], measured["se"]]
        assert (row["time"], row["source"]) == (expected["start"], str(folder / "a.vhdr"))
        assert (row["version"], row["series"]) == (monitor.__version__, series["series"])
    assert json.loads(series["definition"])["settings"]["cleaning"]["lowpass_hz"] == 95


def test_bad_file_is_named_and_the_rest_goes_on(run, folder):
    (folder / "0 cut.edf").write_bytes((folder / "day 2" / "b.edf").read_bytes()[:700])
    assert "0 cut.edf: the header is cut short" in run(BACKFILL, folder, status=1).err
    assert len(blocks(run)) == 2


def test_refused_input_creates_no_patient(run, folder):
    assert "LICENSE: not a recording" in run(BACKFILL, folder / "LICENSE", status=2).err
    assert "no such file" in run(BACKFILL, folder / "absent.edf", status=2).err
    (folder / "empty").mkdir()
    assert "no recording found" in run(BACKFILL, folder / "empty", status=2).err
    assert "no patient 'p'" in run("export blocks --patient p", status=2).err


def test_same_data_renamed_or_exported_again_is_stored_once(run, folder):
    shutil.copy(folder / "day 2" / "b.edf", folder / "copy.edf")
    EEG.edf(folder / "a.edf")
    assert run(BACKFILL, folder, "--json").json["blocks"] == {
        "new": 2,
        "updated": 0,
        "unchanged": 2,
    }


def test_other_data_at_the_same_time_is_refused_and_replaces_nothing(run, folder):
    run(BACKFILL, folder)
    before = blocks(run)
    assert (
        "overlaps a different one" in run(BACKFILL, eeg(seed=2).edf(folder / "c.edf"), status=2).err
    )
    assert blocks(run) == before


def test_growing_file_completes_its_block(run, tmp_path):
    content = EEG.edf(tmp_path / "a.edf").read_bytes()
    for name, share in [("a.edf", 0.4), ("a.edf", 0.7), ("done.edf", 1), ("a.edf", 0.7)]:
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        run(BACKFILL, tmp_path / name)
    assert [block["n_pulses"] for block in blocks(run)] == ["32"]


def test_unknown_start_is_asked_for_and_can_be_corrected(run, tmp_path):
    path = EEG.edf(tmp_path / "a.edf", start=None)
    assert "--start" in run(BACKFILL, path, status=2).err
    for start in ("2024-05-01T10:00Z", "2024-05-02T10:00Z"):
        run(BACKFILL, path, "--start", start)
        assert [block["start"][:16] for block in blocks(run)] == [start[:16]]


def test_correcting_a_moved_folders_zone_moves_every_block_and_loses_none(run, tmp_path):
    (tmp_path / "old").mkdir()
    for hour in range(3):
        eeg(seed=0 if hour else 1, count=32 + hour).edf(
            tmp_path / "old" / f"{hour}.edf", start=START + timedelta(hours=hour)
        )
    run(BACKFILL, tmp_path / "old", "--timezone", "Europe/London")
    folder = (tmp_path / "old").rename(tmp_path / "new")
    assert run(BACKFILL, folder, "--timezone", "UTC", "--json").json["blocks"]["updated"] == 3
    assert run(BACKFILL, folder, "--json").json["blocks"]["unchanged"] == 3
    assert [block["start"][11:16] for block in blocks(run)] == ["23:10", "00:10", "01:10"]


def test_given_start_outlasts_a_routine_run(run, folder):
    run(BACKFILL, folder / "a.vhdr", "--start", "2024-03-01T08:00Z")
    run(BACKFILL, folder)
    assert [block["start"][:10] for block in blocks(run)] == ["2024-03-01", "2024-07-02"]


def test_corrections_add_up_and_reach_the_blocks_that_a_file_gains(run, tmp_path):
    made, path = eeg(130), tmp_path / "a.edf"
    kept = np.r_[0:30, 100:130]
    content = (
        made.but(onsets=made.onsets[kept], labels=["flash"] * 60).edf(path, unit="").read_bytes()
    )
    path.write_bytes(content[: len(content) // 8])
    run(BACKFILL, path, "--unit", "uV", "--timezone", "UTC")
    run(BACKFILL, path, "--timezone", "Asia/Tokyo")
    path.write_bytes(content)
    for _ in range(2):
        run(BACKFILL, path)
    assert [(b["start"][11:16], b["n_pulses"]) for b in blocks(run)] == [
        ("14:10", "30"),
        ("14:12", "30"),
    ]


def test_shorter_copy_of_rest_replaces_nothing(run, tmp_path):
    content = EEG.edf(tmp_path / "a.edf").read_bytes()
    (tmp_path / "b.edf").write_bytes(content[: len(content) // 2])
    done = run(
        "backfill --patient p --schedule rest --json", tmp_path / "a.edf", tmp_path / "b.edf"
    )
    assert done.json["blocks"] == {"new": 1, "updated": 0, "unchanged": 0}
    before = blocks(run)
    alone = run("backfill --patient p --schedule rest --json", tmp_path / "b.edf")
    assert alone.json["blocks"] == {"new": 0, "updated": 0, "unchanged": 1}
    assert blocks(run) == before


def test_changed_settings_channels_or_events_start_a_new_series_and_a_comment_does_not(
    run, tmp_path
):
    path, mine = (
        EEG.but(labels=["1", "2"] * 16).edf(tmp_path / "a.edf"),
        tmp_path / "visual-evoked.toml",
    )
    text = shipped("schedule")["visual-evoked"].read_text("utf-8")
    run(BACKFILL, path)
    for edit in (text + "# Mine.", text.replace("fmax_hz = 45", "fmax_hz = 30")):
        mine.write_text(edit, "utf-8")
        run("backfill --patient p --schedule", mine, path)
    run(BACKFILL, path, "--event", "2")
    assert "4 series" in run(BACKFILL, eeg(names=("O1", "O2")).edf(tmp_path / "b.edf")).err
    assert sorted(block["series"] for block in blocks(run)) == ["1", "2", "3", "4"]


def test_sham_is_a_series_of_its_own_and_missing_values_keep_their_reason(run, tmp_path):
    made = eeg(24, 2, sfreq=1000).but(labels=["tms"] * 20 + ["sham"] * 4)
    run("backfill --patient p --schedule tms-probe", made.edf(tmp_path / "a.edf"))
    rows = [row for row in run("export features --patient p").rows if row["feature"] == "rpci"]
    assert [(row["condition"], row["series"]) for row in rows] == [("active", "1"), ("sham", "2")]
    assert (rows[1]["value"], rows[1]["reason"]) == ("", "only 4 usable pulses; 8 are needed")


def test_text_is_never_a_formula():
    assert [cell(each) for each in ("=1+1", " @x", "-a", -1.5, "a=b")] == [
        "'=1+1",
        "' @x",
        "'-a",
        -1.5,
        "a=b",
    ]
