"""`excitability calibrate`, and what a bed later loads."""

from contextlib import closing

import mne
import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.settings.phase import Phasing
from monitor.service.calibration import load_estimator
from monitor.simulation.rhythm import resting_signal
from monitor.store.database import Store
from monitor.store.patients import require_patient

NAMES = ["C3", "FC1", "FC5", "CP1", "CP5", "Cz"]


@pytest.fixture
def rest(tmp_path):
    def write(seconds=40, flat=None, bad_span=None, **rhythm):
        data = np.random.default_rng(0).normal(0, 1e-6, (len(NAMES), seconds * 200))
        data += resting_signal(seconds, 200, peak_hz=9, snr_db=25, seed=1)  # In the reference.
        data[0] += resting_signal(seconds, 200, **rhythm)
        if flat:
            data[NAMES.index(flat)] = 0
        raw = mne.io.RawArray(data, mne.create_info(NAMES, 200, "eeg"), verbose="error")
        if bad_span:
            raw.set_annotations(mne.Annotations(*bad_span, "BAD_talking"))
        raw.save(tmp_path / "rest_raw.fif", overwrite=True, verbose="error")
        return tmp_path / "rest_raw.fif"

    return write


def loaded(home, **phase):
    with closing(Store(home)) as store, store.reading() as connection:
        phasing = Phasing(targets=("random",), **phase)
        return load_estimator(connection, require_patient(connection, "P-1"), phasing, 1000)


def test_the_newest_calibration_of_those_channels_is_loaded_at_the_live_rate(run, home, rest):
    first = run("calibrate --patient P-1", rest(peak_hz=11))
    assert "Created patient" in first.err
    assert "C3 against FC1, FC5, CP1, CP5 at 8-12 Hz" in first.out
    found = run("calibrate --patient P-1 --json", rest(peak_hz=10, bad_span=(5, 10))).json
    assert (found["peak_hz"], found["clean_s"]) == pytest.approx((10, 29.3), abs=0.4)
    other = run("calibrate --patient P-1 --around none --band 7 11", rest())
    assert "[beds.phase] has around = [] and band_hz = [7.0, 11.0]" in other.err

    estimator = loaded(home, around=("cp5", "CP1", "FC5", "FC1"))
    assert (estimator.sfreq, estimator.peak_hz) == (1000, found["peak_hz"])
    assert 1e6 * estimator.amplitude_gate == found["amplitude_gate_uv"]
    assert loaded(home, around=(), band_hz=(7, 11)).peak_hz == pytest.approx(9, abs=0.4)
    for phase in ({"around": ("Cz",)}, {"band_hz": (9, 13)}):
        with pytest.raises(InputError, match="excitability calibrate FILE --patient P-1"):
            loaded(home, **phase)


@pytest.mark.parametrize(
    ("recording", "words", "message"),
    [
        ({"seconds": 12}, "", "rest_raw.fif: C3 against FC1, FC5, CP1, CP5 at 8-12 Hz: Too little"),
        ({"snr_db": -20}, "", "too weak"),
        ({"flat": "FC5"}, "", "channel FC5 is flat"),
        ({}, "--around F3,Cz", "there is no F3"),
        ({}, "--around Cz --around cz", "must differ"),
        ({}, "--centre Cz", "needs its own neighbours"),
        ({}, "--band 12 8", "must be below"),
        ({}, "--band 30 70", "from 3 to 35 Hz"),
        ({}, "--unit nV", "not those of EEG"),
        ({}, "--schedule rest", "has no [phase] table"),
    ],
)
def test_a_refusal_gives_its_reason_and_stores_nothing(run, home, rest, recording, words, message):
    assert message in run(f"calibrate --patient P-1 {words}", rest(**recording), status=2).err
    assert not home.exists()


def test_a_peak_at_the_bands_edge_is_pointed_out(run, data):
    result = run("calibrate --patient P-1", data / "recordings" / "rest" / "S001R01.edf")
    assert "With --band 10 14, the expected SD is 18°" in result.err
