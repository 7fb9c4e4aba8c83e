"""A TMS unit that is fired by a trigger box, against two emulators with a cable between them."""

import json
import subprocess
import sys
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from monitor.core.clock import Clock
from monitor.core.errors import DaemonError, InputError
from monitor.core.rhythm import circular_mean_sd, laplacian_weights, true_analytic
from monitor.core.settings.dose import Dose
from monitor.devices.amplifiers.neurone import NeurOne
from monitor.devices.stimulators.drivers import DRIVERS
from monitor.devices.stimulators.port import DeviceError
from monitor.service.daemon.site import load_site
from monitor.simulation.emulators import EMULATORS, neurone
from monitor.simulation.scalp import LiveScalp
from tests.devices.test_neurone import Cable, neurone_bed
from tests.service.daemon.test_state_machine import Episode
from tests.ward import BEDS, Ward, Wire, bed_table, write_site

UNITS = pytest.mark.parametrize("kind", ["magstim", "magventure"])
FIRE_COMMANDS = (b"EHr", bytes.fromhex("FE 02 03 01 0B FF"))
TRIGGER = {"port": "COM4", "box": "triggerbox", "code": 4}


class Cabled(Ward):
    """The box's line leads to the unit's trigger input, while `is_plugged`."""

    def __init__(self, home, kind, box="triggerbox", lines=0, **changes):
        self.box = EMULATORS["ttl"](self._on_edge, box=box, lines=lines)
        self.edges, self.written, self.is_plugged = [], [], True
        self.was_live_at_opening = []
        super().__init__(home, kind, stimulator={"trigger": TRIGGER | {"box": box}}, **changes)

    def _on_edge(self, output):
        self.edges.append(output)
        if self.is_plugged:
            self._wire._arrived += self.emulator.edge(1, output.at_s)

    def _open(self, address, line):
        if address == TRIGGER["port"]:
            self.was_live_at_opening.append(self.emulator.live)
            return Wire(self.box, self.clock)
        self._wire = wire = super()._open(address, line)
        write = wire.write
        wire.write = lambda data: (self.written.append(data), write(data))
        return wire


@pytest.fixture
def cabled(home):
    wards = []

    def make(kind, **changes):
        wards.append(Cabled(home, kind, **changes))
        return wards[-1]

    yield make
    for ward in wards:
        ward.store.close()
        assert not set(ward.written) & set(FIRE_COMMANDS)
        assert not any(ward.was_live_at_opening)


@UNITS
@pytest.mark.parametrize("box", ["triggerbox", "biosemi", "cpod"])
def test_each_booked_pulse_is_one_edge_and_one_pulse(cabled, kind, box):
    ward = cabled(kind, box=box)
    ward.arm()
    assert ward.edges == []
    ward.run(40)
    ward.bed.close()
    assert [output.intensity for output in ward.outputs] == [48] * 5 + [50] * 5
    assert [(edge.at_s, edge.intensity) for edge in ward.edges] == [
        (output.at_s, 4) for output in ward.outputs
    ]
    outcome = "sent" if kind == "magstim" else "confirmed"
    assert ward.column("pulses", "outcome") == [outcome] * 10
    ward.box.tick(ward.clock.true_s)
    assert not ward.emulator.live
    assert not ward.box.live


@UNITS
def test_a_start_after_a_crash_disarms_and_then_lowers_the_line(cabled, kind):
    ward = cabled(kind)
    device = ward.rig.stimulator
    device.prepare(Dose("magnetic", 31))
    while not device.ready():
        ward.clock.sleep(0.1)
    device.fire()
    assert ward.emulator.live
    assert ward.box.live
    ward.restart()
    assert (len(ward.edges), ward.emulator.live, ward.box.live) == (1, False, False)


@UNITS
def test_a_unit_that_is_not_prepared_gets_no_edge(cabled, kind):
    ward = cabled(kind)
    with pytest.raises(DeviceError, match="is not prepared"):
        ward.rig.stimulator.fire()
    assert ward.edges == []


@UNITS
def test_a_lost_box_stops_the_bed_and_disarms_the_unit(cabled, kind):
    ward = cabled(kind)
    ward.after_pulses(2, lambda: ward.box.inject("unplug"))
    ward.arm()
    ward.run(40)
    assert (len(ward.outputs), ward.causes(), ward.emulator.live) == (2, ["device"], False)
    with pytest.raises(DaemonError, match="lost"):
        ward.arm()


@UNITS
@pytest.mark.parametrize("fault", ["panel", "hot_coil", "deaf", "unplug"])
def test_no_edge_follows_a_fault_of_the_unit(cabled, kind, fault):
    ward = cabled(kind)
    ward.after_pulses(2, lambda: ward.emulator.inject(fault))
    ward.arm()
    ward.run(40)
    assert (len(ward.edges), len(ward.causes()), ward.box.live) == (2, 1, False)


@pytest.mark.parametrize(
    ("kind", "n_edges", "cause"), [("magstim", 3, "no_artifact"), ("magventure", 1, "device")]
)
def test_a_loose_cable_stops_the_bed_and_no_pulse_is_tried_again(cabled, kind, n_edges, cause):
    ward = cabled(kind)
    ward.is_plugged = False
    ward.arm()
    ward.run(40)
    assert (len(ward.edges), ward.outputs, ward.causes()) == (n_edges, [], [cause])


def test_a_magventure_tells_of_a_stray_edge(cabled):
    ward = cabled("magventure")
    ward.after_pulses(2, lambda: ward.box.receive(b"\1\0", ward.clock.true_s))
    ward.arm()
    ward.run(40)
    assert (len(ward.outputs), ward.causes()) == (3, ["device"])


def test_pulses_land_on_their_phase_from_a_neurone_through_a_box(cabled):
    labels, sfreq, twin = LiveScalp.labels[:-1], LiveScalp.sfreq, LiveScalp(0, 0)
    rest = np.concatenate([twin.record(end_s)[0][:, :-1] for end_s in (20, 40, 60)])
    inputs = {str(number): name for number, name in enumerate(labels, 1)}
    ward = cabled(
        "magventure",
        scalp=True,
        amplifier=neurone_bed(inputs=inputs),
        phase={"targets": ["negative_peak"], "blanks": False},
        dose={"output_percent": 45},
        timing={"every_s": None},
    )
    ward.calibrate(0.001)  # The cable's least delay.

    def source(times_s):
        since_s = times_s - (ward.outputs[-1].at_s if ward.outputs else -1)
        artifact = 3000 * ((since_s >= 0) & (since_s < 0.004))
        gains = np.linspace(-1, 1, len(labels))
        return rest[np.round(times_s * sfreq).astype(int)] + np.outer(artifact, gains)

    cable = Cable(neurone.NeurOne(source, len(labels), sfreq=int(sfreq), bundles=10), ward.clock)
    ward.rig.amplifier = NeurOne(ward.plan.table.amplifier, ward.clock, lambda *_: cable)
    ward.arm()
    ward.run(0.1)
    assert (ward.column("planned_blocks", "outcome"), len(ward.edges)) == (["recorded"], 10)
    weights = laplacian_weights(labels, "C3", ["FC1", "FC5", "CP1", "CP5"])
    fired = [round(output.at_s * sfreq) for output in ward.outputs]
    bias, sd = circular_mean_sd(np.angle(-true_analytic(rest @ weights, sfreq)[fired]))
    assert abs(bias) < 20
    assert sd < 45


class CabledEpisode(Episode, Cabled):
    def do_fault(self):
        if self.rng.random() < 0.5:
            self.box.inject(self.rng.choice(list(self.box.faults)))
        else:
            super().do_fault()

    def do_mend(self):
        super().do_mend()
        self.box.mend()


def test_no_pulse_while_disarmed_and_none_past_a_limit(tmp_path, caplog):
    caplog.set_level("CRITICAL", "monitor")
    tally = Counter()
    for seed in map(list(BEDS).index, ("magstim", "magventure")):
        episode = CabledEpisode(tmp_path / str(seed), seed, tally)
        with closing(episode.store), closing(episode.witness):
            episode.play()
            assert episode.violations == [], f"seed {seed}"
            booked = [each for each in episode.column("pulses", "outcome") if each != "withheld"]
            assert len(episode.outputs) <= len(episode.edges) <= len(booked)
            assert not set(episode.written) & set(FIRE_COMMANDS)
            assert not any(episode.was_live_at_opening)
    assert tally["pulses"] > 10


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (
            "magstim",
            {"stimulator": {"trigger": TRIGGER | {"port": "com3"}}},
            "not the stimulator's",
        ),
        (
            "magstim",
            {"stimulator": {"trigger": {"port": "COM4"}}},
            r"trigger\.box: a value is miss",
        ),
        ("magstim", {"stimulator": {"trigger": TRIGGER | {"port": "loop://"}}}, "a serial port"),
        ("stimjim", {"stimulator": {"trigger": TRIGGER}}, "unknown key 'trigger'"),
        (
            "magstim",
            {"mode": "simulated", "stimulator": {"port": "emulator", "trigger": TRIGGER}},
            "takes no trigger table",
        ),
    ],
)
def test_wrong_settings_are_refused(home, kind, changes, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(home, bed_table(kind, **changes)))


def test_a_box_belongs_to_one_bed_and_keeps_its_name(home):
    first = bed_table("magstim", stimulator={"trigger": TRIGGER})
    other = {"patient": "P-2", "amplifier": {"stream": "other"}, "stimulator": {"port": "COM4"}}
    with pytest.raises(InputError, match="Each needs its own"):
        load_site(write_site(home, first, bed_table("ttl", **other)))
    passing = {"trigger": TRIGGER | {"port": "/dev/ttyUSB0"}}
    with pytest.raises(InputError, match=r"trigger\.port must be a name in /dev/serial/by-id"):
        load_site(write_site(home, bed_table("magstim", mode="patient", stimulator=passing)))


def test_emulate_wires_a_box_to_a_unit():
    words = [sys.executable, "-m", "monitor", "emulate", "magventure", "--trigger", "triggerbox"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            port, box = (process.stdout.readline().strip() for _ in range(2))
            driver, clock = DRIVERS["magventure"], Clock()
            options = driver.settings(
                driver="magventure", port=port, trigger=TRIGGER | {"port": box}
            )
            with closing(driver(options, clock)) as device:
                assert "fired by a triggerbox" in device.open()
                device.prepare(Dose("magnetic", 31))
                while not device.ready():
                    clock.sleep(0.05)
                device.fire()
                assert device.confirm()
                device.disarm()
            assert json.loads(process.stdout.readline())["intensity"] == 31
        finally:
            process.terminate()
