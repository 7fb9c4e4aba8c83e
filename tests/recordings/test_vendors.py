"""One recording in vendors' formats, XDF and FieldTrip."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io

import monitor
from monitor import InputError
from monitor.recordings.formats.readers import open_recording
from tests import vendor_files as write
from tests.recordings.test_formats import EEG, FIRST, assert_same, measured
from tests.synthetic import eeg, patch, values

LOCAL = FIRST - timedelta(hours=2)


@pytest.mark.parametrize(
    ("writer", "start", "options"),
    [
        (write.persyst, LOCAL, {}),
        (write.nihon_kohden, LOCAL, {}),
        (write.nicolet, LOCAL, {"event": "Photic"}),
        (write.neuroscan, LOCAL + timedelta(days=12), {}),
        (write.bci2000, LOCAL, {}),
        (write.gdf, LOCAL, {}),
        (write.nedf, FIRST, {}),
        (write.xdf, FIRST, {}),
        (write.ant, None, {"event": "TTL"}),
        (write.fieldtrip, None, {"unit": "uV"}),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_format_gives_the_same_features_and_the_true_time(tmp_path, run, writer, start, options):
    path = writer(EEG, tmp_path)
    assert_same(path, start=start, timezone="Europe/Amsterdam", **options)
    assert "Secret" not in run("inspect --json", path).out
    if start:
        more = [word for name, value in options.items() for word in (f"--{name}", value)]
        found = run("backfill --json --patient p --schedule visual-evoked", tmp_path, *more).json
        assert [file["outcome"] for file in found["files"] if "home" not in file["file"]] == [
            "done"
        ]


@pytest.mark.parametrize(
    ("writer", "count", "start", "event"),
    [
        (write.egi, 8, LOCAL, "DIN1"),
        (write.mff, 32, FIRST, "DIN1"),
        (write.blackrock, 8, FIRST, "Trigger"),
        (write.mef, 8, FIRST, "TTL"),
    ],
)
def test_formats_without_scalp_names(tmp_path, writer, count, start, event):
    made = eeg(names=[f"E{number + 1}" for number in range(count)])
    path = writer(made, tmp_path)
    (block,) = measured(path, event=event, timezone="Europe/Amsterdam")
    assert (block.n_trials, block.flags, block.start) == (32, [], start)
    assert_allclose(values(block)[:3], values(made.block())[:3], atol=2e-3)


def test_mef_with_a_gap_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.mefd: it has gaps"):
        open_recording(write.mef(EEG, tmp_path, gap_s=5))


def test_eximia_is_in_microvolts(tmp_path):
    made = eeg(sfreq=1450, names=range(64))
    made.microvolts[:4] = 0
    made.microvolts[1, made.onsets] = 250
    np.round(made.microvolts.T / 0.0763).astype("<i2").tofile(tmp_path / "a.nxe")
    (block,) = measured(tmp_path / "a.nxe", event="Trig1")
    assert (block.n_trials, block.flags) == (32, [])


def test_blackrock_start_keeps_its_milliseconds(tmp_path):
    path = write.blackrock(EEG, tmp_path, milliseconds=250)
    assert open_recording(path).start.microsecond == 250_000


def test_neuroscan_with_wide_samples_and_a_date_in_either_order(tmp_path):
    block = assert_same(write.neuroscan(EEG, tmp_path, dtype="<i4", date=b"07/01/24"), start=None)
    assert any("day-first or month-first" in note for note in block.quality["notes"])


@pytest.mark.parametrize("kind", ["persyst", "nihon_kohden"])
def test_pause_dates_what_follows(tmp_path, kind):
    sample, later = (EEG.onsets[15] + EEG.onsets[16]) // 50 * 25, datetime(2024, 7, 2, 1, 10)
    if kind == "persyst":
        path = write.persyst(EEG, tmp_path, sample_times=[(0, 83_400), (sample, 4200)])
    else:
        path = write.nihon_kohden(EEG, tmp_path, pause=(sample, later))
    first, second = measured(path)
    assert (first.n_pulses, second.n_pulses) == (16, 16)
    after = timedelta(seconds=(EEG.onsets[16] - sample) / 250)
    assert second.start.replace(tzinfo=None) == later + after
    recording = open_recording(path)
    across = recording.read([1], sample - 9, sample + 9)[0] * (1 if kind == "persyst" else 1e6)
    assert_allclose(across, EEG.microvolts[1, sample - 9 : sample + 9], atol=0.06)


def test_xdf_clock_reset_and_jitter_move_no_marker(tmp_path):
    recording = open_recording(write.xdf(EEG, tmp_path, reset_at_s=30, jitter_s=0.005))
    assert [round(marker.at_s * 250) for marker in recording.markers] == EEG.onsets.tolist()
    assert len(recording.segments) == 1


def test_xdf_dropout_is_a_gap(tmp_path):
    path = write.xdf(EEG, tmp_path, lost=slice(EEG.onsets[9] + 20, EEG.onsets[9] + 32))
    assert measured(path)[0].quality["rejected_pulses"] == {"too near an edge or gap": 1}
    assert round(open_recording(path).markers[-1].at_s * 250) == EEG.onsets[-1] - 12


def test_unfinished_xdf_uses_its_whole_chunks(tmp_path):
    path = write.xdf(EEG, tmp_path)
    path.write_bytes(path.read_bytes()[:-9])
    assert "unfinished" in assert_same(path).quality["notes"][0]


def test_plain_matlab_arrays_are_described_and_never_guessed(tmp_path, run):
    io.savemat(tmp_path / "a.mat", {"data": np.zeros((500, 12))})
    assert "data (500 × 12)" in run("inspect", tmp_path / "a.mat").out
    with pytest.raises(InputError, match=r"a\.mat: .*which axis.*EpochsArray"):
        monitor.measure(tmp_path / "a.mat", "rest")


def test_bci2000_header_longer_than_its_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="header is cut short"):
        open_recording(patch(write.bci2000(EEG, tmp_path), b"Len= 1000", b"Len= 9999999"))
