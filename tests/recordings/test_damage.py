"""Damaged and oversized files are measured, or refused by name, quickly and in little memory."""

import struct
import tracemalloc
import zlib

import pytest

from monitor import InputError
from monitor.recordings import limits
from monitor.recordings.formats.readers import open_recording
from tests import vendor_files
from tests.fuzz import KINDS, mutations, outcome
from tests.synthetic import eeg, patch

EEG = eeg(10)


@pytest.mark.parametrize("kind", KINDS)
def test_seeded_damage_gives_a_result_or_a_refusal_that_names_the_file(tmp_path, kind):
    outcomes = [outcome(kind, path) for path in mutations(kind, tmp_path, range(60))]
    assert {"read", "refused"} == {each.partition(":")[0] for each in outcomes}, outcomes


@pytest.mark.parametrize(("kind", "seed"), [("persyst", 2334), ("xdf", 358)])
def test_seeds_that_once_showed_a_fault(tmp_path, kind, seed):
    assert outcome(kind, next(mutations(kind, tmp_path, [seed]))) in ("read", "refused")


def overwrite(path, at, new):
    content = path.read_bytes()
    path.write_bytes(content[:at] + new + content[at + len(new) :])
    return path


def packed_matlab(folder):
    inner = zlib.compress(struct.pack("<2I", 14, 2**32 - 8) + bytes(99))
    variable = struct.pack("<2I", 15, len(inner)) + inner
    (folder / "a.set").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + 2 * variable)
    return folder / "a.set"


def wide_table(folder):
    (folder / "a.csv").write_text("timestamps" + ",x" * 4000 + "\n1" * 100_000)
    return folder / "a.csv"


def brainvision(old, new):
    return lambda folder: patch(EEG.brainvision(folder / "a.vhdr"), old, new)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda f: overwrite(EEG.edf(f / "a.edf"), 252, b"9999"), "9,999 channels"),
        (lambda f: overwrite(EEG.edf(f / "a.edf"), 244, b"0.000001"), "samples a second"),
        (lambda f: overwrite(EEG.edf(f / "a.edf"), 2264, b"99999999"), "no whole record"),
        (brainvision(b"Channels=8", b"Channels=800000000"), "800,000,000 channels"),
        (brainvision(b"Interval=4000.0", b"Interval=0.001"), "samples a second"),
        (brainvision(b"MULTIPLEXED", b"VECTORIZED\nDataPoints=9999999999"), "cut short"),
        (lambda f: patch(vendor_files.persyst(EEG, f), b"Count=8", b"Count=99999"), "channels"),
        (lambda f: overwrite(vendor_files.egi(EEG, f), 30, b"\x7f"), "promises more"),
        (lambda f: overwrite(vendor_files.neuroscan(EEG, f), 889, b"\x7f"), "promises more"),
        (lambda f: overwrite(vendor_files.xdf(EEG, f), 8, b"\x7f"), "promises more"),
        (lambda f: patch(vendor_files.persyst(EEG, f), b"Length=0", b"Length=9999999"), "cut"),
        (packed_matlab, "bytes when unpacked"),
        (wide_table, "cells"),
    ],
)
def test_what_a_header_claims_is_checked_before_memory_is_set_aside(tmp_path, make, cause):
    path = make(tmp_path)
    with pytest.raises(InputError):  # Once for the imports.
        open_recording(path)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            open_recording(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr"])
def test_too_many_markers(tmp_path, monkeypatch, name):
    path = (EEG.edf if name == "a.edf" else EEG.brainvision)(tmp_path / name)
    monkeypatch.setattr(limits, "MARKERS", 9)
    with pytest.raises(InputError, match="markers, and the limit is 9"):
        open_recording(path)


def test_huge_table_is_judged_by_its_top(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 2**20)
    for header, cause in [("name,town", "not an EEG table"), ("time,Cz", "the limit is")]:
        (tmp_path / "a.csv").write_text(header + "\n1,2" * 2**19)
        with pytest.raises(InputError, match=cause):
            open_recording(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("#" * 2**21, "may have"), ("a = " + "[" * 9999, "deeply nested")],
    ids=["long", "deep"],
)
def test_oversized_settings(tmp_path, run, text, cause):
    (tmp_path / "a.toml").write_text(text)
    assert cause in run("measure a.edf --schedule", tmp_path / "a.toml", status=2).err


def test_nihon_kohden_electrode_number_is_bounded(tmp_path):
    path = vendor_files.nihon_kohden(EEG, tmp_path)
    patch(path.with_suffix(".21E"), b"0001=", b"4294967296=")
    with pytest.raises(InputError, match=r"A\.21E: an electrode's number"):
        open_recording(path)
