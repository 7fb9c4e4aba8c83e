"""The virtual patient's signals, as the pipeline sees them."""

from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.settings.schedule import Stimulus
from monitor.recordings.blocks import Reading
from monitor.service.demo import as_recording
from monitor.service.measuring import measure_recording
from monitor.service.pipeline import load_schedule
from monitor.simulation.patient import VirtualPatient
from tests.records import START, at

STIMULUS = Stimulus(kind="electrical", count=40, interval_s=3.01)


def test_same_seed_gives_the_same_life():
    first, again, other = (VirtualPatient(START, 30, seed) for seed in (1, 1, 2))
    assert first.attacks == again.attacks != other.attacks
    assert np.array_equal(first.probe(at(5), STIMULUS).volts, again.probe(at(5), STIMULUS).volts)


def test_attacks_come_when_the_hidden_state_is_high():
    patient = VirtualPatient(START, 200, 0)
    assert np.mean([patient.excitability(onset) for onset in patient.attacks]) > 0.7


def test_measured_features_follow_the_hidden_state_through_outages():
    patient, schedule = VirtualPatient(START, 28, 0), load_schedule("ieeg-probe")
    captures = [patient.probe(at(hours), STIMULUS) for hours in range(0, 24 * 28, 11)]
    assert None in captures
    rows = [
        (patient.excitability(capture.start), block.features["rpci"].value, block.n_trials)
        for capture in filter(None, captures)
        for block in measure_recording(as_recording(capture), schedule, Reading(ZoneInfo("UTC")))
    ]
    hidden, rpci, kept = np.array(rows).T
    assert np.corrcoef(hidden, rpci)[0, 1] > 0.5
    assert 35 < kept.mean() < 39.5
