"""Which markers are stimuli, and where blocks end."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import edfio
import mne
import numpy as np
import pytest

import monitor
from monitor import InputError
from monitor.core.settings.schedule import Channels
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.channels import select_channels
from monitor.recordings.formats.readers import open_recording
from monitor.recordings.formats.through_mne import from_mne
from monitor.recordings.stimuli import triggers
from monitor.recordings.stimuli.artifacts import artifact_events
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


@pytest.mark.parametrize(
    ("scale", "physical"),
    [(1e6, (0, 9e6)), (1e-6, (0, 1e-4)), (1, (0, 255)), (0.1, (-3276.8, 3276.7))],
    ids=["as-microvolts", "as-volts", "rounded", "with-the-eegs-gain"],
)
def test_scaled_codes_are_the_codes(tmp_path, scale, physical):
    codes = line(0, 3)
    codes[EEG.onsets[19] + 9 :] *= 2
    channel = edfio.EdfSignal(codes * scale, 250, label="Trigger", physical_range=physical)
    path = EEG.but(labels=[], onsets=np.zeros(0)).edf(tmp_path / "a.edf", others=[channel])
    counts = [monitor.measure(path, "visual-evoked", event=code).n_pulses[0] for code in (3, 6)]
    assert counts == [20, 12]


@pytest.mark.parametrize("is_large", [False, True])
def test_line_with_a_stray_peak_and_a_swing_back_is_read_in_pieces(tmp_path, monkeypatch, is_large):
    monkeypatch.setattr(triggers, "_PIECE_SAMPLES", 999)
    monkeypatch.setattr(triggers, "_LARGE_SAMPLES", 0 if is_large else 10**9)
    values = line(0, 1) - np.roll(line(0, 1), 10)
    values[100] = -20
    others = [edfio.EdfSignal(values, 250, label="Photic")]
    others.append(edfio.EdfSignal(line(0, 7), 250, label="Trigger"))
    recording = open_recording(EEG.edf(tmp_path / "a.edf", others=others))
    for markers in (triggers.channel_markers(recording, 8), triggers.coded_markers(recording)):
        assert [round(marker.at_s * 250) for marker in markers] == EEG.onsets.tolist()


def test_pulses_are_found_from_their_artifacts_when_asked(tmp_path):
    made = eeg(sfreq=2000, names=[f"LA{number}" for number in range(1, 9)], label="pulse")
    made.add(np.array([3000, -3000, 500]), gains=1 / np.arange(1, 9))
    made.add(np.array([9000]), made.onsets[:3] + 2500, gains=np.eye(8)[6])  # A contact pops.
    made.add(6000 * np.hanning(60), made.onsets[3:15] + 2500)  # Epileptic spikes.
    unmarked = made.but(onsets=np.zeros(0), labels=[])
    with pytest.raises(InputError, match="--event from-artifacts"):
        unmarked.measure("ieeg-probe")
    found, marked = unmarked.block("ieeg-probe", event="from-artifacts"), made.block("ieeg-probe")
    assert (found.n_pulses, found.start) == (32, marked.start)
    assert values(found) == pytest.approx(values(marked), abs=1e-6)
    assert "3 artifacts of another pattern" in found.quality["notes"][1]
    with pytest.raises(InputError, match="it has 0 abrupt artifacts"):
        EEG.measure(event="from-artifacts")


@pytest.mark.parametrize(
    ("intervals_s", "are_pulses"),
    [
        (np.tile([0.1, 2], 12), True),
        (np.repeat([1 / 6, 2, 1 / 15], [20, 1, 20]), True),
        (np.random.default_rng(0).uniform(0.3, 2, 30), True),
        (0.05 + np.random.default_rng(0).exponential(0.15, 60), False),
    ],
    ids=["pairs", "trains", "jitter", "muscle"],
)
def test_irregular_bursts_of_artifacts_are_no_pulses(intervals_s, are_pulses):
    volts = np.random.default_rng(0).normal(0, 1e-5, (1, 60_000))
    volts[0, np.rint(1000 * intervals_s.cumsum()).astype(int)] += 3e-3
    raw = mne.io.RawArray(volts, mne.create_info(["LA1"], 1000, "seeg"), verbose="error")
    recording = from_mne(raw, "raw")
    selection = select_channels(recording, Channels())
    if are_pulses:
        assert len(artifact_events(recording, selection)[0]) == len(intervals_s)
    else:
        with pytest.raises(InputError, match="irregular bursts"):
            artifact_events(recording, selection)


def lit(rate_hz, n_trains=8, response=10.0, seed=0):
    """Give trains of 30 flashes, once with a marker for each train and once for each flash."""
    made = eeg(n_trains, 8, response=0, seed=seed)
    exact = (made.onsets[:, None] + np.arange(30) * 250 / rate_hz).ravel()
    each = np.round(exact).astype(int)
    for at, sample in zip(exact, each, strict=True):  # A lamp does not wait for the next sample.
        time = np.maximum(0, sample + np.arange(40) - at) / 250
        wave = np.sin(2 * np.pi * 14 * time) + np.sin(2 * np.pi * 35 * time)
        made.add(response * np.exp(-time / 0.04) * wave, [sample], np.cos(2.0 * np.arange(8)))
    return made, made.but(onsets=each, labels=["flash"] * len(each))


@pytest.mark.parametrize(("rate_hz", "n_trains"), [(5.88, 8), (6.06, 8), (6.0, 8), (6.12, 1)])
def test_lamps_true_rate_is_taken_from_the_eeg(rate_hz, n_trains):
    trains, flashes = (each.block("photic-6hz") for each in lit(rate_hz, n_trains, 20))
    (note,) = trains.quality["notes"]
    assert float(re.search(r"at ([\d.]+) Hz", note)[1]) == pytest.approx(rate_hz, abs=0.004)
    assert trains.n_pulses == flashes.n_pulses
    assert values(trains)[:3] == pytest.approx(values(flashes)[:3], abs=0.03)


@pytest.mark.parametrize("n_trains", [1, 8])
def test_no_rate_is_fitted_to_noise_or_an_alpha_rhythm(n_trains):
    for seed in range(5):
        made, _ = lit(6, n_trains, response=0, seed=seed)
        made.microvolts += 20 * np.sin(2 * np.pi * 11.85 * made.times)
        assert (
            "at 6 Hz; the EEG shows no clear line" in made.block("photic-6hz").quality["notes"][0]
        )
