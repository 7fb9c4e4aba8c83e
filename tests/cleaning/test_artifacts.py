"""Pulse artifacts that could pass for a response."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import monitor
from tests.synthetic import eeg, values

CONTACTS = tuple(f"LA{number}" for number in range(1, 7))
SPIKE, GAINS = np.array([5000.0, 3000]), np.arange(1, 7)


def pulses(count=32, interval=1.5, **options):
    return eeg(count, interval, **{"sfreq": 2000, "names": CONTACTS, "label": "pulse"} | options)


@pytest.mark.parametrize("lag_ms", [-100, -25, 30])
def test_artifact_out_of_reach_withholds_the_values_and_says_where_it_is(lag_ms):
    made = pulses(response=0)
    block = made.add(SPIKE, made.onsets + 2 * lag_ms, GAINS).block("ieeg-probe")
    assert (block.flags, block.quality["artifact"]["offset_ms"]) == (["artifact_missed"], lag_ms)
    assert np.isnan(values(block)).all()
    assert "align_s" in block.rpci_reason


def test_artifact_is_found_in_coarsely_digitised_data():
    made = pulses(sfreq=5000).add(SPIKE, gains=GAINS)
    coarse = made.but(microvolts=3 * np.round(made.microvolts / 3), onsets=made.onsets - 75)
    assert coarse.block("ieeg-probe").quality["artifact"]["offset_ms"] == 15


def test_noise_in_a_single_channel_does_not_prolong_the_artifact():
    block = pulses(sfreq=5000, names=["LA1"]).add(SPIKE).block("ieeg-probe")
    assert block.quality["artifact"]["length_ms"] == 0.4


def test_sharp_response_is_not_taken_for_the_artifact():
    n1 = 3000 * np.exp(-0.5 * ((np.arange(80) - 36) / 6) ** 2)
    assert pulses().add(n1, gains=GAINS).block("ieeg-probe").quality["artifact"] is None


@pytest.mark.parametrize("case", ["other marker", "epochs"])
def test_pulses_that_were_not_chosen_are_bridged_and_limit_the_windows(case):
    made = pulses(120, 0.503, jitter=0, response=0).add(SPIKE, gains=GAINS)
    source = made.but(labels=["pulse", "other site"] * 60).raw()
    if case == "epochs":
        events, _ = mne.events_from_annotations(source, {"pulse": 1}, verbose="error")
        source = mne.Epochs(source, events, None, -1, 2, None, verbose="error")
    (block,) = monitor.measure(source, "ieeg-probe").itertuples()
    assert block.flags == ["no_response"]
    assert block.rpci < block.rpci_chance + 3 * block.rpci_se
    assert "next pulse" in block.alpha_coherence_reason


def test_hum_under_a_long_bridge_changes_nothing():
    plain = eeg(40, 2, sfreq=1000, names=[f"E{n}" for n in range(20)], label="tms")
    hum = 200 * np.outer(np.linspace(0.3, 2, 20), np.sin(2 * np.pi * 50 * plain.times))
    humming = plain.but(microvolts=plain.microvolts + hum)
    assert_allclose(values(humming.block("tms-probe")), values(plain.block("tms-probe")), atol=2e-3)


def test_artifact_blanked_as_missing_is_bridged():
    made = eeg(sfreq=1000, label="tms")
    assert made.add(np.full(18, np.nan), made.onsets - 2).block("tms-probe").n_trials == 32


def test_bipolar_coherence_of_unrelated_contacts_is_at_chance():
    block = pulses(sfreq=500).block("ieeg-probe")
    assert abs(block.alpha_coherence - block.alpha_coherence_chance) < 3 * block.alpha_coherence_se
