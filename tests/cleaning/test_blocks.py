"""Whole blocks with a known fault, against the same block without it."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import monitor
from monitor import features
from tests.synthetic import FEATURES, eeg, values

CONTACTS = tuple(f"LA{number}" for number in range(1, 7))
CAP = tuple(f"E{number}" for number in range(1, 21))


def test_clean_block_keeps_everything_and_has_no_flag():
    block = eeg().block()
    assert (block.n_pulses, block.n_trials, block.flags) == (32, 32, [])
    assert block.rpci > block.rpci_chance + 3 * block.rpci_se


def test_offset_drift_and_hum_reject_nothing():
    plain = eeg()
    spoilt = plain.but()
    spoilt.microvolts += 1e5 + 30 * plain.times + 400 * np.sin(2 * np.pi * 50.02 * plain.times)
    block = spoilt.block()
    assert (block.n_trials, block.flags) == (32, [])
    assert_allclose(values(block), values(plain.block()), atol=0.01)


@pytest.mark.parametrize("hz", [50, 60])
def test_locked_mains_is_flagged_and_does_not_pass_for_a_response(hz):
    quiet = eeg(100, 2.0, sfreq=1000, jitter=0, response=0)
    locked = quiet.but()
    locked.microvolts += 14 * np.sin(2 * np.pi * hz * quiet.times)
    uncleaned = np.stack([locked.microvolts[:, at : at + 200] for at in locked.onsets])
    assert features.phase_clustering(uncleaned, 1000, 0).rpci > 0.7
    block = locked.block("tms-probe", event="flash")
    assert {"mains_locked", "no_response"} <= set(block.flags)
    assert block.quality["locked_mains_hz"] == [hz]
    assert block.rpci == pytest.approx(quiet.block("tms-probe", event="flash").rpci, abs=0.002)


def test_hum_between_offset_pulses_is_not_flagged():
    made = eeg(60, 3.01, sfreq=500, jitter=0)
    made.microvolts += 100 * np.sin(2 * np.pi * 50 * made.times)
    assert made.block().flags == []


def test_block_without_response_is_flagged_and_near_chance():
    block = eeg(60, response=0).block()
    assert block.flags == ["no_response"]
    assert abs(block.nnei - block.nnei_chance) < 3 * block.nnei_se


@pytest.mark.parametrize(
    ("wave", "reason"),
    [
        (np.hanning(50) * 600, "over 250 µV"),
        (np.hanning(10) * 180, "artifact or discharge"),
        (np.full(1, np.nan), "missing, flat or clipped"),
        (np.full(1, np.inf), "missing, flat or clipped"),
    ],
)
def test_spoilt_trials_are_rejected_and_counted(wave, reason):
    made = eeg()
    made.add(wave, made.onsets[[3, 20]] + 40)
    block = made.block()
    assert (block.n_trials, block.quality["rejected_pulses"]) == (30, {reason: 2})


@pytest.mark.parametrize(("level", "length"), [(0, 40), (70, 4)], ids=["flat", "clipped"])
def test_run_of_one_value_is_rejected(level, length):
    made = eeg()
    made.microvolts[2, made.onsets[5] + 30 :][:length] = level
    assert made.block().quality["rejected_pulses"] == {"missing, flat or clipped": 1}


def test_a_huge_response_is_no_reason_to_reject():
    assert eeg(response=1000).block().n_trials == 32


def test_block_that_loses_over_half_is_flagged_and_not_measured():
    made = eeg()
    made.add(np.full(1, np.nan), made.onsets[:17])
    block = made.block()
    assert block.flags == ["too_many_trials_lost"]
    assert np.isnan(values(block)).all()
    assert block.rpci_reason == "17 of 32 trials were rejected"


@pytest.mark.parametrize(
    ("gain", "reason"),
    [(0, "missing"), (np.nan, "missing"), (20, "far noisier"), (0.01, "far quieter")],
)
def test_bad_channel_is_dropped_even_among_four(gain, reason):
    made = eeg(names=("TP9", "AF7", "AF8", "TP10"))
    made.microvolts[1] *= gain
    block = made.block()
    assert (block.n_trials, block.flags) == (32, ["channels_lost"])
    assert list(block.quality["bad_channels"]) == ["AF7"]
    assert reason in block.quality["bad_channels"]["AF7"]


def test_channel_that_pops_often_is_dropped_in_place_of_its_trials():
    made = eeg()
    made.add(np.hanning(20) * 500, made.onsets[::3] + 50, gains=np.eye(8)[4])
    block = made.block()
    assert (block.n_trials, block.quality["bad_channels"]) == (32, {"P3": "spoils too many trials"})


def test_covariance_rule_of_the_paper():
    made = eeg(names=CAP, sfreq=1000, label="tms")
    made.microvolts[6] *= 2.5
    assert made.block("tms-probe").quality["bad_channels"] == {"E7": "covariance outlier"}


def test_one_channel_has_all_but_coherence():
    block = eeg(names=["Oz"]).block()
    assert np.isfinite(values(block)[:3]).all()
    assert block.alpha_coherence_reason == "only one usable channel"


def test_late_and_jittered_markers_are_aligned_to_the_artifact():
    plain = eeg(sfreq=5000, names=CONTACTS, label="pulse")
    pulsed = plain.but().add(np.array([5000.0, 5000, -5000, -5000]), gains=np.arange(1, 7))
    lags = np.random.default_rng(0).integers(20, 70, 32)
    block = pulsed.but(onsets=plain.onsets + lags).block("ieeg-probe")
    assert block.flags == []
    assert_allclose(values(block), values(plain.block("ieeg-probe")), atol=0.005)
    assert block.quality["artifact"]["offset_ms"] == pytest.approx(-np.median(lags) / 5, abs=0.2)
    assert block.quality["artifact"]["jitter_ms"] == pytest.approx(lags.std() / 5, abs=0.01)


def test_artifact_alone_is_no_response_and_a_long_one_is_flagged():
    made = eeg(sfreq=2000, names=CONTACTS, label="pulse", response=0)
    made.add(2000 * (-0.8) ** np.arange(20), gains=np.arange(1, 7))
    assert made.block("ieeg-probe").flags == ["long_artifact", "no_response"]


def test_values_do_not_depend_on_the_rate_that_was_resampled():
    fast = eeg(sfreq=4000, names=CONTACTS, label="pulse")
    fast.microvolts = fast.raw().filter(None, 300, verbose="error").get_data() * 1e6
    slow = fast.raw().resample(2048, verbose="error").get_data() * 1e6
    slow = fast.but(microvolts=slow, sfreq=2048, onsets=np.round(fast.onsets * 0.512).astype(int))
    assert_allclose(values(slow.block("ieeg-probe")), values(fast.block("ieeg-probe")), atol=0.02)


def test_window_that_reaches_the_next_pulse_is_not_measured():
    block = eeg(interval=0.5, jitter=0.01, sfreq=1000, names=CONTACTS, label="pulse").block(
        "ieeg-probe"
    )
    assert block.alpha_coherence_reason == "the window reaches the next pulse's artifact"
    assert np.isfinite(values(block)[:3]).all()


@pytest.fixture
def tms():
    made = eeg(60, 2, sfreq=1000, names=CAP)
    made.labels = (
        ["cw 50"] * 10 + ["CW 52"] * 10 + ["ccw 52"] * 10 + ["ccw/50"] * 10 + ["sham"] * 20
    )
    return made


def test_pairs_cancel_an_artifact_that_flips_and_sham_stands_apart(tms):
    spoilt, decay = tms.but(), 300 * np.exp(-np.arange(300) / 40)
    for first, size in zip(range(0, 40, 10), (1, 2, -2, -1), strict=True):
        spoilt.add(size * decay, tms.onsets[first : first + 10], gains=np.sin(np.arange(20)))
    table = spoilt.measure("tms-probe")
    assert table[["condition", "n_pulses", "n_trials", "flags"]].to_numpy().tolist() == [
        ["active", 40, 40, []],
        ["sham", 20, 20, []],
    ]
    assert_allclose(table[FEATURES], tms.measure("tms-probe")[FEATURES], atol=0.005)


def test_rejected_pulse_takes_its_partner_along(tms):
    tms.add(np.hanning(100) * 900, tms.onsets[[2]] + 100)
    lost = tms.measure("tms-probe").quality[0]["rejected_pulses"]
    assert lost == {"over 250 µV": 1, "no clean partner": 1}


def test_one_polarity_is_measured_but_flagged(tms):
    assert tms.block("tms-probe", event=["cw 50", "cw 52"]).flags == ["uncompensated"]


def flicker(count, rate=6, train_s=5):
    trains = eeg(count, train_s + 3, response=0, sfreq=600)
    flashes = (trains.onsets[:, None] + np.arange(rate * train_s) * (600 // rate)).ravel()
    trains.add(6 * np.sin(2 * np.pi * 30 * np.arange(40) / 600), flashes)
    return trains, trains.but(onsets=flashes, labels=["flash"] * len(flashes))


def test_trains_give_the_same_whether_each_flash_or_each_train_is_marked():
    by_train, by_flash = (made.block("photic-6hz") for made in flicker(3))
    assert (by_train.n_pulses, by_train.flags) == (by_flash.n_pulses, by_flash.flags) == (90, [])
    assert_allclose(values(by_train), values(by_flash), atol=1e-6)
    assert by_train.rpci > 3 * by_train.rpci_chance


def test_trains_at_another_rate_need_that_rate():
    trains, flashes = flicker(4, rate=4, train_s=5)
    assert trains.block("photic-6hz", rate=4).flags == []
    assert trains.block("photic-6hz", rate=6.7).flags == ["no_response"]
    with pytest.raises(ValueError, match=r"0\.25 s apart.*Give --rate"):
        flashes.measure("photic-6hz")


def test_steady_schedule_takes_trains_for_coherence_and_cycles_for_the_rest():
    block = flicker(20, train_s=2)[0].block("sensory-steady")
    assert block.n_trials == 240
    assert block.alpha_coherence_chance == pytest.approx(0.185, abs=0.001)  # That of 20 trials.


def test_rest_gives_coherence_only():
    block = eeg(40, response=0).but(labels=[], onsets=np.zeros(0)).block("rest")
    assert (block.condition, block.n_pulses, block.flags) == ("rest", 0, ["reference_missing"])
    assert block.alpha_coherence == pytest.approx(block.alpha_coherence_chance, abs=0.01)
    assert block.rpci_reason == "the schedule does not measure it"


def test_neighbouring_rates_of_a_clinical_sweep_are_not_pooled():
    made = eeg(3, 12, sfreq=256)
    trains = [
        at + np.arange(5 * hz) * 256 / hz for at, hz in zip(made.onsets, (14, 15, 16), strict=True)
    ]
    sweep = made.but(onsets=np.round(np.concatenate(trains)), labels=["flash"] * 225)
    assert sweep.block("photic-6hz", rate=15).n_pulses == 75


def test_epochs_cut_around_each_flash_are_flashes():
    flashes = flicker(2)[1]
    events, _ = mne.events_from_annotations(flashes.raw(), verbose="error")
    stored = mne.Epochs(flashes.raw(), events, None, -0.7, 0.9, None, verbose="error")
    for source in (
        stored,
        mne.EpochsArray(stored.get_data(verbose="error"), stored.info, tmin=-0.7, verbose="error"),
    ):
        (block,) = monitor.measure(source, "photic-6hz").itertuples()
        assert block.n_trials == 60
        assert_allclose(values(block), values(flashes.block("photic-6hz")), atol=0.01)
