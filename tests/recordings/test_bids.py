"""BIDS folders as MNE-BIDS writes them, and sidecars as people edit them."""

import csv
import json
from datetime import timedelta
from pathlib import Path

import mne
import pytest

from monitor import InputError
from monitor.recordings.formats.readers import open_recording
from tests.recordings.test_formats import EEG, FIRST, assert_same, measured
from tests.synthetic import START, eeg, patch

BACKFILL = "backfill --json --timezone UTC --schedule visual-evoked --patient"
CONTACTS = tuple(f"LA{number}" for number in range(1, 9))


def write_bids(root, made=EEG, subject="01", kind="eeg", layout="BrainVision"):
    import mne_bids

    raw = made.raw().set_channel_types(
        dict.fromkeys(made.names, "eeg" if kind == "eeg" else "seeg")
    )
    where = mne_bids.BIDSPath(subject, "a", "probe", root=root, datatype=kind)
    options = {"format": layout, "allow_preload": True, "verbose": "error"}
    with mne.use_log_level("error"):
        written = mne_bids.write_raw_bids(raw, where, event_id={made.labels[0]: 1}, **options)
    return written.fpath


def sidecar(path, ending):
    return path.with_name(f"{path.name.rpartition('_')[0]}_{ending}")


def write_table(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), "utf-8")


@pytest.mark.parametrize("layout", ["BrainVision", "EDF", "EEGLAB"])
def test_bids_gives_the_same_features_and_one_block(tmp_path, run, layout):
    path = write_bids(tmp_path / "set", layout=layout)
    assert_same(path)
    (tmp_path / "set/sourcedata").mkdir()
    EEG.edf(tmp_path / "set/sourcedata/original.edf")
    found = run(BACKFILL, "01", tmp_path / "set").json
    assert (found["outcomes"], found["blocks"]["new"]) == ({"done": 1}, 1)


def test_status_and_type_of_channels_count_and_a_change_is_noticed(tmp_path, run):
    path = write_bids(tmp_path / "set")
    run(BACKFILL, "01", tmp_path / "set")
    rows = [(name, "EEG", "good") for name in EEG.names[2:]]
    header = "name", "type", "status"
    write_table(
        sidecar(path, "channels.tsv"), header, ("F3", "EOG", "n/a"), ("F4", "eeg", "BAD"), *rows
    )
    (block,) = measured(path)
    assert (block.quality["left_out"], [*block.quality["bad_channels"]]) == (
        {"F3": "not EEG"},
        ["F4"],
    )
    assert run(BACKFILL, "01", tmp_path / "set").json["outcomes"] == {"done": 1}


def test_events_table_overrules_the_files_markers_and_is_inherited(tmp_path):
    path = write_bids(tmp_path)
    sidecar(path, "events.tsv").unlink()
    rows = [
        (at_s, "n/a", "flash", "bad" if i < 2 else "good")
        for i, (at_s, _) in enumerate(EEG.annotations)
    ]
    write_table(
        tmp_path / "task-probe_events.tsv", ("onset", "duration", "trial_type", "status"), *rows
    )
    assert measured(path)[0].n_pulses == 30
    patch(tmp_path / "task-probe_events.tsv", str(rows[5][0]).encode(), b"soon")
    with pytest.raises(InputError, match=r"events\.tsv: line 7 has 'soon'"):
        measured(path)


def test_electrodes_give_positions_in_their_unit(tmp_path):
    path = write_bids(tmp_path)
    rows = [("F3", -50, 53, 42), ("F4", "n/a", "n/a", "n/a")]
    write_table(
        path.with_name("sub-01_ses-a_space-CapTrak_electrodes.tsv"), ("name", *"xyz"), *rows
    )
    path.with_name("sub-01_ses-a_space-CapTrak_coordsystem.json").write_text(
        '{"EEGCoordinateUnits": "mm"}'
    )
    first, second = open_recording(path).signals[:2]
    assert (first.position, second.position) == (pytest.approx((-0.05, 0.053, 0.042)), None)


@pytest.mark.parametrize(
    ("cells", "unit"), [((0.002, 0.004), None), (("2 mA", "4.0mA"), None), ((2, 4), "mA")]
)
def test_stimulation_site_and_current_part_the_series(tmp_path, run, cells, unit):
    made = eeg(30, sfreq=500, names=CONTACTS, label="electrical_stimulation")
    path = write_bids(tmp_path, made, kind="ieeg")
    kinds = [("LA1-LA2", cells[0]), ("LA7-LA8", cells[0]), ("LA1-LA2", cells[1])] * 10
    header = "onset", "trial_type", "electrical_stimulation_site", "electrical_stimulation_current"
    rows = [(*event, *kind) for event, kind in zip(made.annotations, kinds, strict=True)]
    write_table(sidecar(path, "events.tsv"), header, *rows)
    if unit:
        assert "cannot be amperes" in run("inspect", path, status=2).err
        sidecar(path, "events.json").write_text(json.dumps({header[3]: {"Units": unit}}))
    blocks = run("measure --json --schedule ieeg-probe", path).json["blocks"]
    assert [(b["site"], b["dose"], [*b["quality"]["left_out"]]) for b in blocks] == [
        ("LA1-LA2", "2 mA", ["LA1", "LA2"]),
        ("LA7-LA8", "2 mA", ["LA7", "LA8"]),
        ("LA1-LA2", "4 mA", ["LA1", "LA2"]),
    ]


def test_only_the_patients_subject_is_backfilled(tmp_path, run):
    write_bids(tmp_path / "set")
    write_bids(tmp_path / "set", eeg(seed=1), "02")
    assert "several people (sub-01, sub-02)" in run(BACKFILL, "p", tmp_path / "set", status=2).err
    (file,) = run(BACKFILL, "sub-02", tmp_path / "set").json["files"]
    assert "sub-02" in file["file"]


def test_scans_table_dates_an_anonymised_file_outside_bids(tmp_path, run):
    path = EEG.edf(tmp_path / "a.edf", start=None)
    assert "scans.tsv" in run(BACKFILL, "p", path, status=2).err
    write_table(
        tmp_path / "scans.tsv", ("filename", "acq_time"), ("a.edf", "2024-07-01T23:10:00.5")
    )
    assert_same(path, start=FIRST - timedelta(hours=2, seconds=-0.5), timezone="Europe/Amsterdam")
    patch(tmp_path / "scans.tsv", b"T23:10:00.5", b"")
    with pytest.raises(InputError, match=r"scans\.tsv: line 2 has the acq_time"):
        measured(path)


def test_derivative_mirrors_its_runs_and_holds_the_stored_values(tmp_path, run):
    path, out = write_bids(tmp_path / "set"), tmp_path / "set/derivatives/excitability"
    other = eeg(seed=1).edf(tmp_path / "later.edf", start=START + timedelta(days=1))
    run(BACKFILL, "01", tmp_path / "set", other)
    assert (
        "holds other data"
        in run("export bids --patient 01 --output", tmp_path / "set", status=2).err
    )
    tables = list(map(Path, run("export bids --patient 01 --output", out).out.splitlines()))
    assert [table.relative_to(out).as_posix() for table in tables] == [
        "sub-01/ses-a/eeg/sub-01_ses-a_task-probe_desc-visualevokedSeries1_features.tsv",
        "sub-01/eeg/sub-01_desc-visualevokedSeries1_features.tsv",
    ]
    rows = [
        row for t in tables for row in csv.DictReader(t.read_text().splitlines(), delimiter="\t")
    ]
    assert [[row[key] for key in ("time", "feature", "value", "se")] for row in rows] == [
        list(row.values())[:4] for row in run("export features --patient 01").rows
    ]
    assert rows[0]["flags"] == rows[0]["reason"] == "n/a"
    described = json.loads((out / "dataset_description.json").read_text())
    (source,) = json.loads(tables[0].with_suffix(".json").read_text())["Sources"]
    _, link, inner = source.split(":")
    assert f"{described['DatasetLinks'][link]}/{inner}" == path.as_uri()
    assert described["DatasetType"] == "derivative"
    assert run(BACKFILL, "01", tmp_path / "set").json["outcomes"] == {"skipped": 1}


def test_derivative_replaces_only_its_own_patients_tables(tmp_path, run):
    export, out = "export bids --output", tmp_path / "out"
    for patient in ("p-1", "p1", "q"):
        run(BACKFILL, patient, EEG.edf(tmp_path / "a.edf"))
    (table,) = map(Path, run(export, out, "--patient", "p-1").out.splitlines())
    stale = table.with_name("sub-p1_desc-old_features.json")
    stale.write_bytes(table.with_suffix(".json").read_bytes())
    run(export, out, "--patient", "q")
    assert "belongs to patient 'p-1'" in run(export, out, "--patient", "p1", status=2).err
    run(export, out, "--patient", "p-1")
    assert (len(list(out.rglob("*.tsv"))), stale.exists()) == (2, False)
