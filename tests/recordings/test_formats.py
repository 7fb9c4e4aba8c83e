"""One recording in every format, and in the ways that files go wrong."""

from datetime import UTC, datetime, timedelta

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import monitor
from monitor import InputError
from monitor.recordings.formats.readers import open_recording
from tests.synthetic import START, eeg, patch, values

EEG = eeg()
FIRST = START.replace(tzinfo=UTC) + timedelta(seconds=EEG.onsets[0] / 250)


def measured(source, **options):
    return list(
        monitor.measure(source, "visual-evoked", **{"timezone": "UTC"} | options).itertuples()
    )


def assert_same(source, *, start=FIRST, **options):
    (block,) = measured(source, **options)
    assert (block.n_pulses, block.n_trials, block.flags) == (32, 32, [])
    assert_allclose(values(block), values(EEG.block()), atol=2e-3)
    assert block.start is pd.NaT if start is None else block.start == start
    return block


def epochs():
    raw = EEG.raw()
    events, _ = mne.events_from_annotations(raw, verbose="error")
    return mne.Epochs(raw, events, {"flash": 1}, -1, 2, baseline=None, verbose="error")


def test_edf_and_bdf(tmp_path):
    assert_same(EEG.edf(tmp_path / "é [1] b.EDF"))
    assert_same(EEG.edf(tmp_path / "a.bdf", bdf=True))


def test_brainvision_as_another_library_writes_it(tmp_path):
    import pybv

    events = np.column_stack([EEG.onsets, np.ones(32, int)])
    pybv.write_brainvision(
        data=EEG.microvolts * 1e-6,
        sfreq=250,
        ch_names=list(EEG.names),
        fname_base="a",
        folder_out=tmp_path,
        events=events,
        resolution=0.01,
        fmt="binary_int16",
        meas_date=START.replace(tzinfo=UTC),
    )
    assert_same(tmp_path / "a.vhdr")


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize("kind", ["BINARY", "ASCII"])
def test_brainvision_layouts(tmp_path, orientation, kind):
    path = patch(EEG.brainvision(tmp_path / "a.vhdr"), b"MULTIPLEXED", orientation.encode())
    table = EEG.microvolts if orientation == "VECTORIZED" else EEG.microvolts.T
    if kind == "ASCII":
        np.savetxt(tmp_path / "a.eeg", table, "%.3f")
    else:
        table.astype("<f4").tofile(tmp_path / "a.eeg")
    assert_same(patch(path, b"=BINARY", f"={kind}".encode()))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("IEEE_FLOAT_32", "<f4"), ("INT_16", "<i2"), ("UINT_16", "<u2"), ("INT_32", "<i4")],
)
def test_brainvision_read_into_gives_what_read_gives(tmp_path, name, dtype):
    path = patch(EEG.brainvision(tmp_path / "a.vhdr"), b"IEEE_FLOAT_32", name.encode())
    patch(path, b"C3,,1,", b"C3,,0.5,")
    stored = np.random.default_rng(0).uniform(0, 30_000, (1_100_000, 8))  # Several pieces.
    stored.astype(dtype).tofile(tmp_path / "a.eeg")
    recording, chosen, factors = open_recording(path), [5, 0, 2, 7], np.array([1e-6, 1e-3, 1e-6, 1])
    out = np.empty((4, len(stored) - 77), np.float32)
    recording.read_into(chosen, 77, factors, out)
    assert_array_equal(out, np.float32(recording.read(chosen, 77, len(stored)) * factors[:, None]))
    with pytest.raises(ValueError, match="not among its 1100000"):
        recording.read_into(chosen, 78, factors, out)


def test_big_endian_brainvision(tmp_path):
    path = EEG.brainvision(tmp_path / "a.vhdr")
    patch(patch(path, b"IEEE_FLOAT_32", b"INT_32\nUseBigEndianOrder=YES"), b",,1,", b",,0.001,")
    np.round(1000 * EEG.microvolts.T).astype(">i4").tofile(tmp_path / "a.eeg")
    assert_same(path)


def test_fif_with_a_side_events_file_and_a_cropped_start(tmp_path):
    raw = EEG.raw().set_annotations(None).crop(1)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    events = np.column_stack([EEG.onsets, np.zeros(32, int), np.full(32, 7)])
    mne.write_events(tmp_path / "a-eve.fif", events, verbose="error")
    assert_same(tmp_path / "a_raw.fif", timezone="Asia/Tokyo")


def test_mne_objects_and_epochs_files(tmp_path):
    assert_same(EEG.raw().crop(1))
    assert_same(epochs())
    epochs().save(tmp_path / "a.fif.gz", verbose="error")
    assert_same(tmp_path / "a.fif.gz")


def test_short_epochs_give_what_they_can():
    with mne.use_log_level("error"):
        (block,) = measured(epochs().load_data().crop(-0.2, 0.3))
    assert block.n_trials == 32
    assert np.isfinite(block.phase_variance)
    assert "not inside the epochs" in block.rpci_reason


def test_eeglab(tmp_path):
    mne.export.export_raw(tmp_path / "raw.set", EEG.raw(), verbose="error")
    assert_same(tmp_path / "raw.set", start=None)
    mne.export.export_epochs(tmp_path / "epochs.set", epochs(), verbose="error")
    assert_same(tmp_path / "epochs.set", start=None, event="flash")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: ("Export of 1 July\n\n" + text.upper() + ",,,\n").encode(),
        lambda text: (text + "1719875600.000,1.0").encode(),
        lambda text: text.replace("\n", ",remark\n").encode(),
    ],
    ids=["plain", "utf-16", "semicolons", "title", "unfinished", "remarks"],
)
def test_headband_csv(tmp_path, resave):
    path = EEG.csv(tmp_path / "a.csv")
    path.write_bytes(resave(path.read_text()))
    assert_same(path, timezone="Asia/Tokyo")


def test_headband_gap_is_not_epoched_across_and_a_stray_word_is_named(tmp_path):
    path = EEG.csv(tmp_path / "a.csv")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: EEG.onsets[9] + 20] + lines[EEG.onsets[9] + 32 :]))
    assert measured(path)[0].quality["rejected_pulses"] == {"too near an edge or gap": 1}
    lines[99] = lines[99].replace(",", ",oops", 1)
    path.write_text("".join(lines))
    with pytest.raises(InputError, match=r"a\.csv: line 100 has 'oops.*' under 'F3'"):
        measured(path)


def test_start_is_local_keeps_its_fraction_and_is_flagged_in_a_repeated_hour(tmp_path):
    path = EEG.edf(tmp_path / "a.edf", start=START + timedelta(seconds=0.25))
    assert_same(path, timezone="Europe/Amsterdam", start=FIRST - timedelta(hours=2, seconds=-0.25))
    path = EEG.edf(tmp_path / "b.edf", start=datetime(2024, 10, 27, 2, 30))
    assert measured(path, timezone="Europe/Amsterdam")[0].flags == ["ambiguous_time"]


def test_start_with_colons_or_anonymised(tmp_path):
    assert_same(patch(EEG.edf(tmp_path / "a.edf"), b"23.10.00", b"23:10:00"))
    assert_same(EEG.edf(tmp_path / "b.edf", start=None), start=None)


def test_edf_gap_follows_the_record_stamps(tmp_path):
    path = patch(
        EEG.but(onsets=EEG.onsets[:1], labels=["x"]).edf(tmp_path / "a.edf"), b"EDF+C", b"EDF+D"
    )
    for second in range(int(EEG.times[-1]), 29, -1):
        patch(path, b"+%d\x14\x14\0\0" % second, b"+%d\x14\x14\0" % (second + 100))
    segments = open_recording(path).segments
    assert [(each.at_s, each.time_s) for each in segments] == [(0, 0), (30, 130)]


def test_unfinished_edf_uses_its_whole_records(tmp_path):
    path = EEG.edf(tmp_path / "a.edf")
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"-1      " + content[244:-100])
    assert "unfinished" in assert_same(path).quality["notes"][0]


@pytest.mark.parametrize("unit", [b"uv  ", b"\xb5V  ", "µV ".encode(), "μV ".encode()])
def test_spellings_of_microvolts(tmp_path, unit):
    assert_same(patch(EEG.edf(tmp_path / "a.edf"), b"uV      ", unit + b"    "))


@pytest.mark.parametrize(
    ("unit", "cause"), [("", "no unit"), ("mV", "not plausible"), ("nV", "not plausible")]
)
def test_blank_or_implausible_unit_asks_for_one(tmp_path, unit, cause):
    path = EEG.edf(tmp_path / "a.edf", unit=unit)
    with pytest.raises(InputError, match=rf"a\.edf: .*{cause}.*--unit"):
        measured(path)
    assert_same(path, unit="uV")


def test_uncalibrated_fif_is_flagged_and_measured():
    block = EEG.but(microvolts=EEG.microvolts * 1000).block()
    assert (block.flags, block.n_trials) == (["uncalibrated"], 32)


def test_clinical_names_other_channels_and_mixed_rates(tmp_path):
    rng, seconds = np.random.default_rng(0), round(len(EEG.times) / 250)
    others = [
        edfio.EdfSignal(rng.normal(size=rate * seconds), rate, label=label, physical_dimension=unit)
        for label, rate, unit in [("ECG EKG", 500, "mV"), ("SpO2", 1, "%"), ("POL X1", 250, "uV")]
    ]
    names = ("EEG F3-Ref", "f4..", "POL C3", "C4-A1", *EEG.names[4:])
    assert_same(EEG.but(names=names).edf(tmp_path / "a.edf", others=others))


def test_brainvision_pause_dates_what_follows(tmp_path):
    sample = (EEG.onsets[15] + EEG.onsets[16]) // 2
    path = EEG.brainvision(tmp_path / "a.vhdr", pause=(sample, datetime(2024, 7, 2, 1, 10)))
    first, second = measured(path)
    assert (first.n_pulses, second.n_pulses) == (16, 16)
    after = timedelta(seconds=(EEG.onsets[16] - sample) / 250)
    assert second.start == datetime(2024, 7, 2, 1, 10, tzinfo=UTC) + after


def test_renamed_brainvision_files(tmp_path):
    EEG.brainvision(tmp_path / "old.vhdr")
    for path in list(tmp_path.glob("old.*")):
        path.rename(path.with_stem("new"))
    assert_same(tmp_path / "new.vhdr")
    (tmp_path / "old.eeg").write_bytes(b"other data")
    with pytest.raises(InputError, match=r"names old\.eeg, but new\.eeg is there too"):
        measured(tmp_path / "new.vhdr")


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr", ".fif", ".set", ".csv", ".txt"])
@pytest.mark.parametrize("content", [b"", b"0       not a recording\n" * 30, bytes(range(256)) * 9])
def test_what_is_no_recording_is_refused_by_name(tmp_path, suffix, content):
    (tmp_path / f"odd{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"odd{suffix}: "):
        measured(tmp_path / f"odd{suffix}")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    at=st.integers(0, 2559),
    text=st.sampled_from([b"-1", b"0", b"99999999", b"nan", b"\xff\0", b"1e-9"]),
)
def test_damaged_edf_header_is_measured_or_refused_by_name(tmp_path, at, text):
    whole = tmp_path / "whole.edf"
    content = (whole if whole.exists() else EEG.edf(whole)).read_bytes()
    at -= at % 8
    (tmp_path / "a.edf").write_bytes(content[:at] + text.ljust(8) + content[at + 8 :])
    try:
        outcome = f"{len(measured(tmp_path / 'a.edf'))} blocks"
    except InputError as error:
        outcome = str(error)
    assert outcome.endswith(" blocks") or "a.edf: " in outcome


def test_contacts_keep_their_names_and_what_is_left_out_is_said():
    made = eeg(sfreq=500, names=("LTemp1", "LTemp2", "LCO2", "BP1", "BP2", "EKG1"), label="pulse")
    assert made.block("ieeg-probe").quality["left_out"] == {"EKG1": "not EEG"}


def test_unplugged_minute_does_not_put_the_unit_in_doubt(tmp_path):
    made = eeg(100)
    made.microvolts[:, :10_000] *= 1000
    (block,) = measured(made.edf(tmp_path / "a.edf", bdf=True))
    assert block.flags == []
    assert 70 < block.n_trials < 80


def test_app_export_with_local_stamps_band_powers_and_rows_for_events(tmp_path):
    lines = [f"TimeStamp,Alpha_F3,{','.join(f'RAW_{name}' for name in EEG.names)},HSI_F3,Elements"]
    for sample, row in enumerate(EEG.microvolts.T):
        stamp = (START + timedelta(seconds=sample / 250)).isoformat(" ", "milliseconds")
        lines += [f"{stamp}{',' * 11}/Marker/1"] * (sample in EEG.onsets)
        cells = ",".join(f"{value:.3f}".replace("-", "\N{MINUS SIGN}") for value in row)
        lines.append(f"{stamp},{sample % 7},{cells},{sample % 3},")
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    options = {"timezone": "Europe/Amsterdam", "event": "/Marker/1"}
    assert_same(tmp_path / "a.csv", start=FIRST - timedelta(hours=2), **options)
