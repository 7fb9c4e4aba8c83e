"""The fast path, which leaves samples in their file, against the general one."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from monitor.core import stretch
from monitor.core.errors import RecordingError
from monitor.recordings import stretches
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.formats import edf_samples
from monitor.recordings.formats.readers import open_recording
from monitor.service.pipeline import load_schedule, measure_block
from tests.synthetic import eeg

SCHEDULE, OPTIONS = load_schedule("ieeg-probe"), Reading(ZoneInfo("UTC"))


@pytest.fixture(scope="module")
def made():
    names = [f"{shaft}{number}" for shaft in ("LA", "LB") for number in range(1, 11)]
    made = eeg(24, 2.0, sfreq=2000, names=names, label="pulse").add(np.array([900.0, -900.0]))
    made.microvolts[3] = made.microvolts[0, 0]
    made.microvolts[5, made.onsets[4] + 200 :][:40] = 1000  # Clipped.
    return made.but(extra=[(made.onsets[9] / made.sfreq + 0.3, "BAD_move")])


@pytest.mark.parametrize("kind", ["edf", "bdf", "vhdr"])
def test_block_in_its_file_gives_the_values_of_one_in_memory(kind, made, tmp_path, monkeypatch):
    path = tmp_path / f"a.{kind}"
    made.brainvision(path) if kind == "vhdr" else made.edf(path, bdf=kind == "bdf")
    recording = open_recording(path)
    options = replace(OPTIONS, events=["1"] if kind == "vhdr" else [])
    (held,) = cut_blocks(replace(recording, read_into=None), SCHEDULE, options)
    monkeypatch.setattr(stretches, "_HELD_SAMPLES", 0)
    (stored,) = cut_blocks(recording, SCHEDULE, options)
    assert isinstance(stored.stretches[0], stretch.OnDisk)
    (general,), (fast,) = measure_block(held, SCHEDULE), measure_block(stored, SCHEDULE)
    assert fast.quality == general.quality
    assert (fast.flags, fast.fingerprint) == (general.flags, general.fingerprint)
    assert list(fast.quality["bad_channels"]) == ["LA4"]
    assert fast.quality["rejected_pulses"] == {"missing, flat or clipped": 1}
    for name, value in general.features.items():
        ours = fast.features[name]
        expected = value.value, value.se, value.chance
        assert (ours.value, ours.se, ours.chance) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bdf", [False, True])
@pytest.mark.parametrize("record_s", [0.002, 0.25, 12])
def test_any_signals_and_span_are_read_as_by_the_general_reader(
    bdf, record_s, tmp_path, monkeypatch
):
    monkeypatch.setattr(edf_samples, "_PIECE_SAMPLES", 30_000)
    rng = np.random.default_rng(0)
    whole, kind = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    rates = [2000, 500, 2000, 2000, 500, 2000]
    signals = [kind(rng.normal(50, 20, 12 * hz), hz, label=f"E{i}") for i, hz in enumerate(rates)]
    path = tmp_path / ("a.bdf" if bdf else "a.edf")
    whole(signals, data_record_duration=record_s).write(path)
    recording = open_recording(path)
    for _ in range(25):
        chosen = rng.permutation([0, 2, 3, 5])[: rng.integers(1, 5)].tolist()
        first, stop = sorted(rng.choice(24_001, 2, replace=False).tolist())
        factors, out = rng.random(len(chosen)), np.empty((len(chosen), stop - first), np.float32)
        recording.read_into(chosen, first, factors, out)
        assert_allclose(out, recording.read(chosen, first, stop) * factors[:, None], 2e-7, 1e-9)


def test_file_that_is_cut_while_it_is_measured_is_refused_by_name(made, tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "_HELD_SAMPLES", 0)
    path = made.edf(tmp_path / "a.edf")
    (block,) = cut_blocks(open_recording(path), SCHEDULE, OPTIONS)
    path.write_bytes(path.read_bytes()[:900_000])
    with pytest.raises(RecordingError, match=r"a\.edf: cannot be read \(it ends sooner"):
        measure_block(block, SCHEDULE)
