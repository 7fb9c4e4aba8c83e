"""A new stimulator is one file, here examples/driver.py, and one line in `DRIVERS`."""

import json
import runpy

import pytest

from monitor.devices.stimulators.drivers import DRIVERS
from monitor.simulation.emulators import EMULATORS, Emulator, Server
from tests.contributing.following import follow
from tests.live import streaming
from tests.paths import ROOT
from tests.ward import BEDS, bed_table, write_site


class ToyEmulator(Emulator):
    setting = (0, 0)

    @property
    def live(self):
        return self.setting != (0, 0)

    def _timers(self):
        return iter(())

    def _parse(self):
        if not self._command.endswith(b"\n"):
            return
        word, *numbers = self._command.decode().split()
        self._command.clear()
        if word in ("SET", "OFF"):
            self.setting = tuple(map(int, numbers or (0, 0)))
        microamps, length_us = self.setting
        if word == "FIRE":
            phases = [(sign * microamps / 1e3, length_us) for sign in (1, -1)]
            self._deliver_phases(self._now_s, phases, channel=1)
        replies = {"ID?": "TOY", "GET?": f"{microamps} {length_us}", "FIRE": "DONE"}
        self._send(f"{replies.get(word, 'OK')}\n".encode())


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    driver = runpy.run_path(str(ROOT / "examples" / "driver.py"))["Toy"]
    monkeypatch.setitem(DRIVERS, "toy", driver)  # What the one line does.
    monkeypatch.setitem(BEDS, "toy", BEDS["stimjim"])


@pytest.fixture
def ward(make_ward, monkeypatch):
    monkeypatch.setitem(EMULATORS, "toy", ToyEmulator)  # Only the tests' ward looks for it there.
    return make_ward("toy")


def test_check_reaches_it_and_gives_no_pulse(tmp_path, home):
    pulses = []
    with Server(ToyEmulator(pulses.append)) as server, streaming() as (stream, _):
        devices = {"stimulator": {"port": server.address}, "amplifier": {"stream": stream}}
        write_site(home, bed_table("toy", stops={"eeg_age_s": 5}, **devices))
        checks = json.loads(follow("Adding a stimulator", tmp_path)["check"])["checks"]
    found = [(each["state"], each["detail"]) for each in checks if each["part"] == "stimulator"]
    assert found == [("note", "The toy is an example, and no device."), ("ok", "Toy")]
    assert pulses == []
    # The virtual patient's contacts are LH1 to LH7.
    assert checks[-1]["detail"].startswith("target.contacts has LA1, LA2, and the stream has LH1")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stimulator": {"buad": 9600}}, "did you mean 'baud'"),
        ({"dose": {"gap_us": 50}}, "toy cannot give the dose: it gives two equal phases"),
        ({"dose": {"current_ma": 3}}, "max_current_ma allows 2"),
        ({"mode": "simulated", "stimulator": {"port": "emulator"}}, "toy has no emulator"),
    ],
)
def test_its_settings_are_checked_like_any_others(run, home, changes, message):
    write_site(home, bed_table("toy", **changes))
    assert message in run("check", status=2).err


def test_it_gives_a_block_that_is_counted_and_measured(ward):
    ward.arm()
    ward.run(20)
    ward.worker.work()
    assert [output.phases for output in ward.outputs] == [((2, 100), (-2, 100))] * 10
    assert ward.column("pulses", "outcome") == ["confirmed"] * 10
    assert ward.column("planned_blocks", "outcome") == ["measured"]
    assert not ward.emulator.live


def test_a_changed_setting_stops_it_before_the_next_pulse(ward):
    ward.after_pulses(2, lambda: setattr(ward.emulator, "setting", (4000, 100)))
    ward.arm()
    ward.run(20)
    assert (len(ward.outputs), ward.causes(), ward.emulator.live) == (2, ["device"], False)
