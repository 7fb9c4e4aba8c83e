"""The measuring process: what it prunes, which models it takes, and the simulated site's blocks."""

import tomllib
from contextlib import contextmanager

import numpy as np
import pytest

from monitor.core.errors import InputError, StoreError
from monitor.devices.amplifiers.amplifier import Chunk, Layout
from monitor.service.daemon.site import load_site
from monitor.service.daemon.worker import Worker
from monitor.simulation.live import LivePatient
from tests.ward import START, bed_table, write_site


def test_a_full_disk_is_freed_of_old_blocks_by_a_worker_that_was_just_restarted(
    make_ward, home, monkeypatch
):
    ward = make_ward(site={"keep_raw_days": 1})
    started = ward.clock.now(), ward.clock.uptime()
    ward.arm()
    ward.run(70)
    ward.worker.work()
    ward.run(60)  # A third block waits to be measured, which takes a write.
    ward.bed.disarm(None)
    ward.clock.sleep(2 * 86400)

    @contextmanager
    def full():
        raise StoreError("database or disk is full")
        yield

    with monkeypatch.context() as patch:
        patch.setattr(ward.store, "writing", full)
        with pytest.raises(StoreError):
            Worker(ward.site, ward.store, ward.clock, started).work()
    waiting = ward.column("planned_blocks", "archive")[2]
    assert list(home.glob("raw/P-1/*/*.vhdr")) == [home / waiting]
    Worker(ward.site, ward.store, ward.clock, started).work()
    assert ward.column("planned_blocks", "archive") == [None, None, waiting]
    assert ward.column("planned_blocks", "outcome") == ["measured"] * 3


def test_a_model_may_list_the_patients_imported_features(home, run, tmp_path):
    write_site(home, bed_table("stimjim", models=["mine.toml"]))
    shipped = run("show seizure-hourly").out
    assert "[tracking]\n" in shipped
    (home / "mine.toml").write_text(
        shipped.replace("[tracking]\n", '[tracking]\nfeatures = ["spike_rate"]\n'), "utf-8"
    )
    (tmp_path / "spikes.csv").write_text("time,feature,value\n2026-06-01T09:00:00Z,spike_rate,3\n")
    for patient in ("P-2", "P-1"):  # First without a store, and then with another's feature only.
        with pytest.raises(InputError, match=r"bed P-1.*unknown feature 'spike_rate'"):
            load_site(home)
        options = "--patient", patient, "--timezone", "Europe/Berlin"
        run("series import", tmp_path / "spikes.csv", *options)
    assert load_site(home).beds[0].models[0].tracking.features == ("spike_rate",)


class PatientAmplifier:
    """The simulated site's patient, on the injected clock."""

    def __init__(self, clock, patient):
        self._clock, self._patient, self.pulses_s = clock, patient, []

    def open(self):
        return Layout(self._patient.labels[:-1], self._patient.sfreq, is_live=False)

    def pull(self):
        while self.pulses_s:
            self._patient.stimulate(self.pulses_s.pop(0))
        data, last_s = self._patient.record(self._clock.true_s)
        times_s = last_s - np.arange(len(data))[::-1] / self._patient.sfreq - self._clock.boot_s
        return Chunk(data[:, :-1].astype(np.float32), times_s, [])

    def close(self):
        pass


@pytest.mark.parametrize("excitability", [-3, 3])
def test_the_simulated_sites_short_blocks_are_measured_on_any_day(
    make_ward, home, run, monkeypatch, excitability
):
    run("init --simulated")
    (bed,) = tomllib.loads((home / "site.toml").read_text("utf-8"))["beds"]
    monkeypatch.setattr(
        "monitor.simulation.live.VirtualPatient.excitability", lambda *_: excitability
    )
    ward = make_ward(stimulus=bed["stimulus"], timing=bed["timing"])
    ward.amplifier = PatientAmplifier(ward.clock, LivePatient(0, START, 0))
    ward.restart()
    ward.arm()
    ward.run(70, step_s=1)
    ward.worker.work()
    assert ward.column("planned_blocks", "outcome") == ["measured"] * 3
