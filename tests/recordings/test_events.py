"""Which markers are stimuli, and where blocks end."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import edfio
import numpy as np
import pytest

import monitor
from monitor import InputError
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.through_mne import from_mne
from monitor.service.pipeline import load_schedule
from tests.synthetic import eeg, values

EEG = eeg()


def test_schedules_label_comes_first_in_any_case_or_spacing():
    made = EEG.but(labels=["flash", " FLASH", "Flash ", "7"] * 8, extra=[(9.0, "eyes closed")])
    assert made.block().n_pulses == 24


def test_plain_codes_are_pooled_and_that_is_said():
    made = EEG.but(labels=["1", "Stimulus/S  2"] * 16, extra=[(0.0, "New Segment/")])
    block = made.block()
    assert block.n_pulses == 32
    assert "pooled" in block.quality["notes"][0]
    assert [made.block(event=label).n_pulses for label in ("S 2", 2, "s1", [1, 2])] == [
        16,
        16,
        16,
        32,
    ]


@pytest.mark.parametrize("event", [None, "circle"])
def test_otherwise_it_refuses_and_lists_what_is_there(event):
    made = EEG.but(labels=["square", "square", "1", "rt"] * 8)
    with pytest.raises(InputError, match=r"'square' \(16\), '1' \(8\), 'rt' \(8\).*--event"):
        made.measure(event=event)


def test_doubled_markers_are_merged_and_counted():
    block = EEG.but(extra=[(at + 0.004, "flash") for at, _ in EEG.annotations]).block()
    assert (block.n_pulses, block.quality["notes"]) == (32, ["32 doubled markers were merged"])


def line(resting, level):
    samples = np.full(len(EEG.times), float(resting))
    samples[(EEG.onsets[:, None] + np.arange(3)).ravel()] = level
    return samples


@pytest.mark.parametrize(("resting", "level"), [(0, 5), (5, 0)])
def test_noisy_ttl_channel_by_name(tmp_path, resting, level):
    noise = np.random.default_rng(0).normal(0, 0.1, len(EEG.times))
    lamp = edfio.EdfSignal(
        line(resting, level) + noise, 250, label="Photic", physical_dimension="V"
    )
    path = EEG.but(labels=["note"] * 32).edf(tmp_path / "a.edf", others=[lamp])
    (block,) = monitor.measure(path, "visual-evoked", event="photic").itertuples()
    assert values(block) == pytest.approx(values(EEG.block()), abs=1e-3)


@pytest.mark.parametrize("resting", [0x1C0000, 0x10FF00])
def test_biosemi_status_bits_are_masked(tmp_path, resting):
    limits = (-(2**23), 2**23 - 1)
    status = edfio.BdfSignal(line(resting, resting + 3), 250, label="Status", physical_range=limits)
    path = EEG.but(labels=[], onsets=np.zeros(0)).edf(tmp_path / "a.bdf", others=[status], bdf=True)
    (block,) = monitor.measure(path, "visual-evoked", event=3).itertuples()
    assert values(block) == pytest.approx(values(EEG.block()), abs=1e-3)


def test_a_pause_of_over_a_minute_or_ten_minutes_of_pulses_end_a_block():
    long = eeg(400, 2, jitter=0, sfreq=100, names=["Oz"])
    assert long.measure().n_pulses.tolist() == [300, 100]
    kept = np.r_[0:20, 49:70, 100:120]  # Pauses of 60 and 62 s.
    assert long.but(
        onsets=long.onsets[kept], labels=["flash"] * 61
    ).measure().n_pulses.tolist() == [41, 20]


def test_only_the_samples_around_pulses_are_read():
    recording, spans = from_mne(eeg(10, 50, names=["Oz"]).raw(), "raw"), []

    def read(signals, first, stop):
        spans.append(stop - first)
        return recording.read(signals, first, stop)

    schedule = load_schedule("visual-evoked")
    (block,) = cut_blocks(replace(recording, read=read), schedule, Reading(ZoneInfo("UTC")))
    assert len(block.pulses) == 10
    assert sum(spans) < 10 * (2.5 + 1) * 250  # Each pulse's window, and a second to check the unit.


def test_stretch_marked_bad_loses_its_trials():
    raw = EEG.raw()
    raw.annotations.append(EEG.onsets[4] / 250, 0.1, "BAD_muscle")
    assert monitor.measure(raw, "visual-evoked").n_trials.tolist() == [31]


def test_polarity_label_stands_for_all_its_intensities():
    made = eeg(sfreq=1000).but(labels=["cw 50", "ccw 50", "cw 52", "sham"] * 8)
    assert made.block("tms-probe", event=["cw", "ccw"]).n_pulses == 24
