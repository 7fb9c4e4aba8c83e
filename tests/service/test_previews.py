import numpy as np
import pytest
import sqlalchemy as sa

from monitor.core.clock import find_zone
from monitor.recordings.blocks import Reading
from monitor.recordings.formats.through_mne import from_mne
from monitor.service.measuring import measure_recording
from monitor.service.pipeline import load_schedule
from monitor.store.blocks import load_preview
from monitor.store.database import Store
from monitor.store.schema import previews
from tests.synthetic import SCALP, eeg


def previewed(made, schedule="visual-evoked"):
    recording, options = from_mne(made.raw(), "raw"), Reading(find_zone("UTC"), [], None)
    return next(measure_recording(recording, load_schedule(schedule), options)).preview


def test_response_has_its_true_size_time_and_channel():
    made = eeg(100, response=0, names=tuple(f"E{number}" for number in range(20)))
    made.microvolts[3] = 0
    bump = 25 * np.exp(-(((np.arange(100) / made.sfreq - 0.2) / 0.015) ** 2))
    preview = previewed(made.add(bump, gains=np.arange(20) == 11))
    assert (len(preview.channels), preview.n_channels) == (8, 19)
    trace = preview.unit_uv * np.array(preview.response[preview.channels.index("E11")])
    assert trace.max() == pytest.approx(25, rel=0.2)
    assert preview.start_s + trace.argmax() * preview.step_s == pytest.approx(0.2, abs=0.009)


def test_spectrum_of_rest_has_the_power_of_its_rhythm():
    made = eeg(response=0)
    made.microvolts *= 0.1
    made.microvolts += np.outer([20, -20] * 4, np.sin(2 * np.pi * 10 * made.times))
    preview = previewed(made, "rest")
    power = 10 ** (np.array(preview.total_db) / 10)
    assert (preview.response, preview.locked_db) == ([], [])
    assert (power.argmax() + 1) * preview.step_hz == pytest.approx(10)
    assert power.sum() * preview.step_hz == pytest.approx(20**2 / 2, rel=0.1)


def test_block_without_clean_trials_has_none():
    made = eeg()
    made.microvolts[:] = 0
    assert previewed(made) is None


def test_backfill_stores_a_small_one(run, home, tmp_path):
    run("backfill --patient P --schedule visual-evoked", eeg().edf(tmp_path / "a.edf"))
    with Store(home).reading() as connection:
        assert load_preview(connection, 1).channels == list(SCALP)
        assert load_preview(connection, 2) is None
        assert connection.scalar(sa.select(sa.func.length(previews.c.data))) < 3000
