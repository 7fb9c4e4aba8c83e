"""The emulators on injected time, then behind real ports, then as a command.

Commands in the transcripts were captured from other people's clients. Replies are built from
the protocols' layouts, and are no recordings of hardware.
"""

import json
import math
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from typing import get_type_hints

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.errors import InputError
from monitor.simulation.emulators import EMULATORS, Output, Server
from tests.paths import ROOT

DAYS = 5 * 86400
CODE = "1234-12345678-00"
h = bytes.fromhex
needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pty")


class Bench:
    """An emulator, a clock that the test turns, and the stimuli so far."""

    def __init__(self, driver, **options):
        self.outputs, self.now_s = [], 0.0
        self.device = EMULATORS[driver](self.outputs.append, **options)

    def send(self, *commands):
        return self.device.receive(b"".join(commands), self.now_s)

    def wait(self, seconds):
        self.now_s += seconds
        return self.device.tick(self.now_s)

    @property
    def intensities(self):
        return [output.intensity for output in self.outputs]

    @property
    def times(self):
        return pytest.approx([output.at_s for output in self.outputs])


def sealed(body):
    return body + bytes([255 - sum(body) % 256])


REMOTE, LOCAL, DISARM, ARM, FIRE = map(sealed, (b"Q@", b"R@", b"EA", b"EB", b"EH"))
CONFLICT = h("45 53 67")
STATUS, ENABLE, PULSE = h("FE 01 00 00 FF"), h("FE 02 02 01 CF FF"), h("FE 02 03 01 0B FF")
HALF_POWER, FIRED = h("FE 02 01 32 C6 FF"), h("FE 04 02 4B 00 34 28 FF")
HANDSHAKE, TRIGGER, ABORT = h("D5 48"), h("D5 4D 01"), h("D5 50")
BIPHASIC = b"S0,1,3,2000,1000;1000,0,300;-1000,0,300\n"
LISTING = (
    b"----------------------------------\r\nParameters for PulseTrain[0]\r\n"
    b"  mode[ch0]: 1 (Current output)\r\n  mode[ch1]: 3 (No output (grounded))\r\n"
    b"  period:    2000 usec (0.002 sec, 500.000 Hz)\r\n"
    b"  duration:  1000 usec (0.001 sec)\r\n\r\n  stage    duration     output0   output1\r\n"
    b"    0      300 usec     1000uA        0uA\r\n    1      300 usec    -1000uA        0uA\r\n"
    b"----------------------------------\r\n\r\n"
)
SUMMARY = (
    b"Train complete. Delivered 1 pulses.\r\nCurrent/Voltage by stage: \r\n"
    b"           Ch0                Ch1 \r\n"
    b"Stage 0   999uA,               0uA,          \r\n"
    b"Stage 1  -999uA,               0uA,          \r\n"
)
UNLOCK = "51 31 32 33 34 2D 31 32 33 34 35 36 37 38 2D 30 30 86"

# Driver, options, steps, and the intensities delivered. A step is a command or a wait in
# seconds, with what the device sends.
TRANSCRIPTS = {
    "200": (
        "magstim",
        {},
        [
            ("45 48 72", "45 53 67"),
            ("51 40 6E", "51 89 25"),
            ("40 30 35 30 2A", "40 89 36"),
            ("4A 40 75", "4A 89 30 35 30 30 30 30 30 30 30 77"),
            ("46 40 79", "46 89 32 31 35 32 32 33 01"),
            (sealed(b"@101"), "40 3F 80"),
            ("4E 44 6D", "3F"),
            ("45 42 78", "45 8A 30"),
            (0.5, ""),
            ("51 40 6E", "51 8C 22"),
            ("40 31 30 30 2E", "40 8C 33"),
            (0.5, ""),
            ("45 48 72", "45 8A 30"),
            ("52 40 6D", "52 09 A4"),
        ],
        [100],
    ),
    "bistim": (
        "magstim",
        {"model": "bistim"},
        [
            ("51 40 6E", "51 89 25"),
            (sealed(b"A040"), "41 89 35"),
            ("4A 40 75", "4A 89 30 33 30 30 34 30 30 31 30 74"),
        ],
        [],
    ),
    "rapid": (
        "magstim",
        {"model": "rapid", "unlock_code": CODE},
        [
            (UNLOCK, "51 89 25"),
            ("4E 44 6D", "4E 56 39 2E 30 00 C4"),
            ("78 40 47", "78 89 38 00 01 C5"),
            ("40 30 35 30 2A", "40 89 36"),
            ("5C 40 63", "5C 89 38 30 35" + " 30" * 17 + " 35 18"),
            ("49 40 76", "49 89 45 31 32 85"),
        ],
        [],
    ),
    "x100": (
        "magventure",
        {},
        [
            (ENABLE, "FE 04 01 00 00 34 50 FF FE 04 03 17 3C 34 07 FF FE 04 01 00 00 34 50 FF"),
            ("FE 02 01 44 E3 FF", "FE 04 01 44 00 34 FF FF"),
            ("FE 02 01 13 BB FF", "FE 04 01 13 00 34 FE FF"),
            (HALF_POWER, "FE 04 01 32 00 34 C1 FF"),
            (STATUS, "FE 09 00 34 01 E2 40 17 3C 32 00 1D FF"),
            ("FE 01 05 3F FF", "FE 0F 05 34 01 E2 40 17 3C 32 00 32 00 64 64 01 00 41 FF"),
            ("FE 0B 09" + " 00" * 10 + " 2B FF", "FE 0A 09 00 01 00 00 01 03 00 00 50 35 FF"),
            ("FE 02 09 00 B2 FF", "FE 0A 09 00 01 00 00 01 03 00 00 50 35 FF"),
            (PULSE, FIRED),
            (1.0, ""),
            ("FE 01 03 E2 FF", FIRED),
            ("FE 02 02 00 91 FF", "FE 04 01 32 00 24 5C FF"),
        ],
        [50, 50],
    ),
    "pulsepal": (
        "pulsepal",
        {},
        [
            ("D5 48", "4B 15 00 00 00"),
            ("D5 4A 01 01 01", "01"),
            ("D5 4A 02 01 99 99", "01"),
            ("D5 4A 03 01 66 66", "01"),
            ("D5 4A 11 01 00 80", "01"),
            ("D5 4A 04 01 06 00 00 00", "01"),
            ("D5 4A 0A 01 14 00 00 00", "01"),
            ("D5 4A 0C 01 00", "01"),
            ("D5 4D 01", ""),
            (1.0, ""),
            ("D5 50", ""),
            ("D5 51", ""),
        ],
        [2],
    ),
    "stimjim": (
        "stimjim",
        {},
        [
            (BIPHASIC, LISTING),
            (b"S0\r\n", LISTING),
            (b"T0\n", b"\r\nStarted T train with parameters of PulseTrain 0\r\n"),
            (0.0019, b""),
            (0.0002, SUMMARY),
            (b"T-1\n", b"Forcing T train to stop\r\n"),
            (b"M0,3\n", b"Set channel 0 to mode 3\r\n"),
            (b"R0,1\n", b"Attaching interrupt to IN0 to run PulseTrain[1]\r\n"),
            (b"S100\n", b"Invalid PulseTrain index.\r\n"),
            (b"T100\n", b"Invalid PulseTrain index.\r\n"),
            (b"Z\n\n", b""),
        ],
        [1],
    ),
    "triggerbox": ("ttl", {}, [("05", ""), ("00", "")], [5]),
    "triggerbox-plus": ("ttl", {"box": "triggerbox-plus"}, [("05", ""), ("00", "")], [5]),
    "biosemi": ("ttl", {"box": "biosemi"}, [("05", "")], [5]),
    "cpod": (
        "ttl",
        {"box": "cpod"},
        [(b"x_c1", b"_xid0"), ("6D 70 0A 00 00 00", ""), ("6D 68 01 00", "")],
        [1],
    ),
}


@pytest.mark.parametrize("bytewise", [False, True])
@pytest.mark.parametrize("name", TRANSCRIPTS)
def test_transcript(name, bytewise):
    driver, options, steps, intensities = TRANSCRIPTS[name]
    bench = Bench(driver, **options)
    for step in steps:
        command, reply = (h(part) if isinstance(part, str) else part for part in step)
        if isinstance(command, float):
            assert bench.wait(command) == reply
        else:
            pieces = [bytes([byte]) for byte in command] if bytewise else [command]
            assert b"".join(map(bench.send, pieces)) == reply, command.hex(" ")
    assert bench.intensities == pytest.approx(intensities, abs=1e-3)


def magstim(**options):
    """Give a unit that is ready to fire at 50 %."""
    bench = Bench("magstim", **options)
    bench.send(REMOTE, sealed(b"@050"), ARM)
    bench.wait(0.5)
    bench.send(REMOTE)
    return bench


@pytest.mark.parametrize("disarms", [True, False])
def test_magstim_control_lapses_and_is_silently_taken_back(disarms):
    bench = magstim(lapse_disarms=disarms)
    assert bench.device.due_s == 1.5
    bench.wait(1)
    assert bench.device.live != disarms
    assert bench.send(FIRE) == CONFLICT
    assert bench.send(REMOTE) == h("51 89 25" if disarms else "51 8C 22")
    assert not bench.outputs


@pytest.mark.parametrize(("gap_s", "reply"), [(9.9, h("45 8A 30")), (10.1, CONFLICT)])
def test_magstim_control_lasts_longer_in_standby(gap_s, reply):
    bench = Bench("magstim")
    bench.send(REMOTE)
    bench.wait(gap_s)
    assert bench.send(ARM) == reply


def test_magstim_disarms_a_minute_after_its_last_pulse():
    bench = magstim()
    bench.send(FIRE)
    for _ in range(120):
        assert bench.device.live
        bench.wait(0.5)
        bench.send(REMOTE)
    assert not bench.device.live


def test_magstim_will_not_arm_twice_and_disarms_without_control():
    bench = magstim(lapse_disarms=False)
    assert bench.send(ARM) == CONFLICT
    bench.wait(2)
    assert bench.send(DISARM) == sealed(b"E\x09")


@pytest.mark.parametrize(
    ("early_fire", "reply"), [("acknowledge", h("45 8A 30")), ("conflict", CONFLICT)]
)
def test_magstim_gives_no_pulse_while_it_recharges(early_fire, reply):
    bench = magstim(early_fire=early_fire)
    bench.send(FIRE)
    bench.wait(0.25)
    assert bench.send(FIRE) == reply
    bench.wait(0.25)
    bench.send(FIRE)
    assert bench.times == [0.5, 1.0]


@pytest.mark.parametrize(("shown", "intensities"), [(True, [42]), (False, [50, 42])])
def test_magstim_takes_time_to_lower_its_power(shown, intensities):
    bench = magstim(shows_settling=shown)
    bench.send(sealed(b"@042"), FIRE)
    bench.wait(0.81)
    bench.send(FIRE)
    assert bench.intensities == intensities


@pytest.mark.parametrize(
    ("how", "reply"),
    [("bad-data", "45 3F 7B"), ("conflict", "45 53 67"), ("unknown", "3F"), ("silence", "")],
)
def test_magstim_refusals_that_are_not_known(how, reply):
    bench = magstim(bad_checksum=how)
    assert bench.send(b"EH\0") == h(reply)
    assert not bench.outputs
    assert Bench("magstim", without_control=how).send(ARM) == h(reply)


def test_magstim_queries_may_need_control():
    assert Bench("magstim").send(sealed(b"J@"))[:2] == b"J\x09"
    assert Bench("magstim", queries_need_control=True).send(sealed(b"J@")) == sealed(b"JS")


def test_magstim_forgets_half_a_command():
    bench = Bench("magstim")
    bench.send(b"@0")
    bench.wait(0.5)
    assert bench.send(REMOTE) == h("51 89 25")


def test_bistim_gives_each_pulse_that_has_power():
    bench = magstim(model="bistim", reports_ready=False)
    assert bench.send(REMOTE) == sealed(b"Q\x8a")
    bench.send(sealed(b"Y@"), sealed(b"C025"), FIRE)
    bench.wait(0.5)
    bench.send(sealed(b"A000"), FIRE)
    assert bench.intensities == [50, 30, 50]
    assert bench.times == [0.5, 0.5025, 1.0]


@pytest.mark.parametrize(("version", "length"), [(9, 24), (7, 22), (6, 21)])
def test_rapid_layout_follows_its_version(version, length):
    bench = magstim(model="rapid", version=version)
    assert len(bench.send(sealed(b"\\@"))) == length
    assert (bench.send(sealed(b"x@")) == b"?") == (version < 9)


def test_rapid_takes_only_its_own_code():
    other = sealed(b"Q9999-12345678-00")
    assert Bench("magstim", model="rapid", unlock_code=CODE).send(REMOTE, other, ARM) == CONFLICT
    assert Bench("magstim", model="rapid").send(REMOTE, other) == h("51 89 25") * 2


def test_rapid_in_train_mode_runs_until_it_is_disarmed():
    bench = magstim(model="rapid", train_mode=True)
    assert not bench.send(sealed(b"x@"))[2] & 0x08
    bench.send(FIRE)
    bench.wait(0.35)
    bench.send(DISARM)
    bench.wait(DAYS)
    assert bench.times == [0.5, 0.6, 0.7, 0.8]


def test_rapid_passes_100_only_with_enhanced_power():
    bench = magstim(model="rapid")
    assert bench.send(sealed(b"@110")) == h("40 3F 80")
    bench.send(sealed(b"^@"), sealed(b"@110"))
    bench.wait(0.7)
    bench.send(FIRE)
    assert bench.intensities == [110]


@pytest.mark.parametrize(
    ("fault", "report"), [("hot_coil", b"F\x89420420"), ("error", b"F\xa9215223")]
)
def test_magstim_in_trouble_will_not_arm_until_mended(fault, report):
    bench = magstim()
    bench.device.inject(fault)
    assert bench.send(sealed(b"F@"), ARM) == sealed(report) + CONFLICT
    bench.device.mend()
    assert bench.send(ARM) == h("45 8A 30")


def test_magstim_panel_shows_only_when_read_back():
    bench = magstim()
    bench.device.inject("panel")
    assert bench.send(sealed(b"J@"), FIRE)[:5] == b"J\x8c070"
    assert bench.intensities == [70]


def magventure(**options):
    bench = Bench("magventure", **options)
    bench.send(ENABLE, HALF_POWER)
    return bench


def test_magventure_stays_enabled_without_a_host():
    bench = magventure()
    assert bench.wait(DAYS) == b""
    assert bench.device.live
    assert bench.device.due_s is None


@pytest.mark.parametrize("noise", ["", "00 FF", "FE 02 03 01 0C FF", "FE 02 01", "FE FE"])
def test_magventure_finds_a_frame_after_noise(noise):
    bench = magventure()
    bench.send(h(noise), h("FE 02 01 61 FF FF"))
    bench.wait(1)
    bench.send(PULSE)
    assert bench.intensities == [97]


def test_magventure_may_lock_up_on_a_malformed_frame():
    bench = magventure(malformed_locks=True)
    assert bench.send(h("FE 01 00 01 FF"), STATUS) == b""
    bench.device.mend()
    assert len(bench.send(STATUS)) == 13


@pytest.mark.parametrize(
    ("options", "intensities"),
    [
        ({}, [50]),
        ({"amplitude_while_disabled": False}, []),
        ({"amplitude_survives_enabling": False}, []),
    ],
)
def test_magventure_amplitude_set_before_enabling(options, intensities):
    bench = Bench("magventure", **options)
    bench.send(HALF_POWER, ENABLE, PULSE)
    assert bench.intensities == intensities


@pytest.mark.parametrize(
    ("how", "start", "intensities"),
    [("ignore", "", []), ("report", "FE 04 02 00", []), ("fire", "FE 04 02 4B", [50])],
)
def test_magventure_pulse_while_disabled(how, start, intensities):
    bench = Bench("magventure", pulse_while_disabled=how)
    bench.send(HALF_POWER)
    assert bench.send(PULSE)[:4] == h(start)
    assert bench.intensities == intensities


@pytest.mark.parametrize(("model", "reverse"), [("x100", True), ("r30", False)])
def test_only_an_x100_reverses(model, reverse):
    bench = magventure(model=model)
    reply = bench.send(h("FE 0B 09 01 01 00 01 01 03 00 64 00 64 3A FF"))
    bench.send(PULSE)
    assert (len(reply), reply[2], reply[6]) == (14, 9, reverse)
    assert bench.outputs == [Output(0, 50, reverse=reverse)]


@pytest.mark.parametrize("options", [{"waveform": "burst"}, {"mode": "twin"}])
def test_magventure_settings_that_turn_one_pulse_into_two(options):
    bench = magventure(**options)
    bench.send(PULSE)
    assert bench.times == [0, 0.01]


def test_magventure_runs_its_stored_train():
    bench = magventure()
    assert bench.send(h("FE 01 04 61 FF"))[2:5] == h("08 01 01")
    assert bench.wait(DAYS)[-6:-3] == h("08 01 00")
    assert bench.intensities == [50] * 10


def test_magventure_latency_and_recharge():
    bench = magventure(latency_s=0.25, recharge_s=1)
    bench.wait(1)
    assert bench.send(PULSE, PULSE) == b""
    assert bench.wait(0.25) == FIRED
    assert bench.times == [1]


def test_magventure_reports_what_happens_at_the_unit():
    bench = magventure()
    bench.device.inject("button")
    assert bench.device.due_s <= bench.now_s
    assert bench.wait(3) == FIRED
    bench.device.inject("panel")
    assert bench.wait(1)[2:4] == bytes([1, 70])
    bench.device.inject("hot_coil")
    assert bench.wait(1)[2:5] == bytes([3, 42, 60])
    assert bench.outputs == [Output(3, 50)]
    assert bench.device.live


def test_magventure_with_a_cutoff_stays_disabled_while_hot():
    bench = magventure(cutoff_c=41)
    bench.device.inject("hot_coil")
    bench.device.inject("button")
    bench.send(ENABLE, PULSE)
    assert not bench.device.live
    assert not bench.outputs


def test_magventure_sends_one_coil_report_after_a_jump():
    assert magventure(coil_report_s=1).wait(DAYS) == h("FE 04 03 17 3C 34 07 FF")


def program(code, value, channel=1):
    width = 4 if 4 <= code <= 11 else 2 if code in (2, 3, 17) else 1
    return bytes([0xD5, 0x4A, code, channel]) + value.to_bytes(width, "little")


def pulsepal(changes=None):
    """Give a unit set for one pulse of ±5 V: 300 µs a phase, 100 µs apart, in a train of 1 ms."""
    bench = Bench("pulsepal")
    settings = {1: 1, 2: 0xC000, 3: 0x4000, 4: 6, 5: 2, 6: 6, 7: 86, 10: 20} | (changes or {})
    bench.send(*(program(*setting) for setting in settings.items()))
    return bench


@pytest.mark.parametrize(
    ("changes", "pulses"),
    [
        ({}, [((5, 300), (-5, 300))]),
        ({10: 10}, [((5, 300), (-5, 100))]),
        ({10: 104}, [((5, 300), (-5, 300)), ((5, 200),)]),
        ({10: 0}, []),
        ({4: 0}, [((5, 1000),)]),
        ({1: 0, 2: 0}, [((-10, 300),)]),
        ({2: 0x8000, 3: 0x8000, 10: 2**32 - 1}, []),
    ],
)
def test_pulsepal_delivers_what_fits_in_the_train(changes, pulses):
    bench = pulsepal(changes)
    bench.send(TRIGGER)
    bench.wait(DAYS)
    assert [output.phases for output in bench.outputs] == pulses
    assert bench.device.due_s is None


def test_pulsepal_delay_and_bursts():
    bench = pulsepal({8: 150, 9: 850, 10: 2000, 11: 200})
    bench.send(TRIGGER)
    bench.wait(1)
    assert bench.times == [0.010, 0.015, 0.060, 0.065]


def test_pulsepal_custom_train():
    bench = pulsepal({14: 1, 10: 200})
    assert bench.send(h("D5 4B"), struct.pack("<3I2H", 2, 0, 40, 0xA000, 0x4000)) == b"\x01"
    bench.send(TRIGGER)
    bench.wait(1)
    assert bench.intensities == [2.5, 5]
    assert bench.times == [0, 0.002]


def test_pulsepal_abort_cuts_a_pulse_and_keeps_a_waiting_trigger():
    bench = pulsepal()
    bench.send(TRIGGER, TRIGGER)
    bench.wait(0.0002)
    bench.send(ABORT)
    bench.wait(1)
    assert [output.phases for output in bench.outputs] == [((5, 200),), ((5, 300), (-5, 300))]


def test_pulsepal_loop_outlasts_an_abort():
    bench = pulsepal()
    bench.send(h("D5 52 01 01"))
    bench.wait(0.007)
    bench.send(ABORT)
    bench.wait(0.993)
    bench.send(TRIGGER)
    bench.wait(0.012)
    bench.send(h("D5 52 01 00"))
    bench.wait(DAYS)
    assert bench.times == [0, 0.005, 1, 1.005, 1.01]


def test_pulsepal_stall_fills_with_zeros_then_halts_and_loads_defaults():
    bench = pulsepal({12: 0})
    bench.send(h("D5 4F 01"))
    assert bench.wait(0.49) == b""
    assert bench.wait(0.02) == b"\x01"
    assert bench.outputs.pop() == Output(0.5, 10, ((-10, math.inf),))
    assert bench.send(HANDSHAKE) == b""
    bench.device.mend()
    bench.device.edge(1, bench.now_s)
    bench.wait(DAYS)
    assert {(o.channel, o.phases) for o in bench.outputs} == {
        (channel, ((5, 100),)) for channel in (1, 2, 3, 4)
    }
    assert bench.outputs[-1].at_s == pytest.approx(1.51, abs=0.002)


def test_pulsepal_is_live_until_every_output_is_zero():
    bench = Bench("pulsepal")
    saved = bench.send(h("D5 55"))
    assert bench.device.live
    bench.send(h("D5 49"), saved[:128], h("00 80") * 12, saved[152:])
    assert not bench.device.live
    assert (len(saved), bench.send(h("D5 55"))) == (178, saved)
    bench.send(program(17, 0xA000, channel=3))
    assert bench.device.live
    assert bench.outputs == [Output(0, 2.5, ((2.5, math.inf),), channel=3)]


def test_pulsepal_acknowledges_nonsense_and_skips_text():
    bench = Bench("pulsepal", build=5)
    assert bench.send(program(1, 7, channel=9), h("D5 4A 63 01")) == b"\x01\x01"
    assert bench.send(h("D5 4E 03"), TRIGGER, b"stray", HANDSHAKE) == h("4B 05 00 00 00")
    bench.wait(1)
    assert not bench.outputs


def stimjim(train=BIPHASIC, **options):
    bench = Bench("stimjim", **options)
    bench.send(train)
    return bench


@pytest.mark.parametrize("line", [b"T\n", b"Test\n", b"U0\n"])
def test_stimjim_starts_train_0_on_little_provocation(line):
    bench = stimjim()
    bench.send(line)
    assert bench.outputs == [Output(0, 1, ((1, 300), (-1, 300)))]


@pytest.mark.parametrize(
    ("train", "load_ohm", "current_ma", "channel"),
    [
        (b"1,3,10,10;3330,0,50", 1000, 3.33, 1),
        (b"1,3,10,10;5000,0,50", 1000, -1.666, 1),
        (b"1,3,10,10;3000,0,50", 10_000, 1.37, 1),
        (b"2,0,10,10;1000,1000,50", 500, 2, 2),
    ],
    ids=["full scale", "wraps", "compliance", "voltage"],
)
def test_stimjim_current_is_not_always_the_one_asked_for(train, load_ohm, current_ma, channel):
    bench = stimjim(b"S0,%b\nT0\n" % train, load_ohm=load_ohm)
    assert bench.outputs == [Output(0, abs(current_ma), ((current_ma, 50),), channel=channel)]


def test_stimjim_counts_periods_upward_and_stops_without_a_summary():
    bench = stimjim(b"S1,1,3,1000,2001;500,0,100\nT1\n")
    assert b"Delivered 3 pulses" in bench.wait(1)
    bench.send(b"T1\n", b"T-1\n")
    assert bench.wait(DAYS) == b""
    assert bench.times == [0, 0.001, 0.002, 1]


def test_stimjim_steps_over_an_empty_train():
    bench = stimjim(b"S0,1,3,1,2000000000;0,0,100\nT0\n")
    assert b"Delivered 2000000000 pulses" in bench.wait(DAYS)
    assert not bench.device.live


def test_stimjim_holds_a_level_until_it_is_grounded():
    bench = stimjim(b"A1,200\n")
    assert bench.outputs == [Output(0, 0.2, ((0.2, math.inf),), channel=2)]
    assert bench.device.live
    bench.send(b"M1,3\n")
    assert not bench.device.live


def test_stimjim_hangs_on_an_eleventh_stage():
    assert stimjim().send(b"S0,1,3,9,9" + b";1,0,20" * 11 + b"\nS0\n") == b""


def test_stimjim_input_starts_its_train_until_detached():
    bench = stimjim(BIPHASIC + b"R1,0\n")
    bench.device.edge(1, 0.0)
    bench.send(b"R1,-1\n")
    bench.device.edge(1, 1.0)
    assert bench.times == [0]


def test_stimjim_boot_text_precedes_the_first_reply():
    assert Bench("stimjim", boot=True).send(BIPHASIC).endswith(b"Ready to go!\r\n" + LISTING)


def test_triggerbox_latches_so_only_rising_lines_count():
    bench = Bench("ttl", lines=1, echo=True)
    assert bench.send(h("01 05 05 00 05 FF")) == h("05 00 05 FF")
    bench.wait(DAYS)
    assert bench.intensities == [4, 5, 250]
    assert bench.device.live


@pytest.mark.parametrize(
    ("overlap", "times"), [("ignore", [0]), ("queue", [0, 0.008]), ("replace", [0, 0.004])]
)
def test_biosemi_byte_during_a_pulse(overlap, times):
    bench = Bench("ttl", box="biosemi", overlap=overlap)
    bench.send(b"\x01")
    bench.wait(0.004)
    bench.send(b"\x02")
    bench.wait(0.02)
    assert bench.times == times
    assert not bench.device.live


@pytest.mark.parametrize(("length_ms", "codes"), [(10, [257, 257]), (0, [257])])
def test_cpod_lines_fall_only_with_a_pulse_length(length_ms, codes):
    bench = Bench("ttl", box="cpod")
    bench.send(b"mp", struct.pack("<I", length_ms), b"mh\x01\x01")
    bench.wait(0.011)
    bench.send(b"mh\x01\x01")
    assert bench.intensities == codes


# A device that is ready, and bytes that draw one reply and one stimulus.
READY = {
    "magstim": (magstim, FIRE),
    "magventure": (magventure, PULSE),
    "pulsepal": (pulsepal, TRIGGER + HANDSHAKE),
    "stimjim": (stimjim, b"T0\n"),
    "ttl": (lambda: Bench("ttl", box="cpod"), b"mh\x01\x00_c1"),
}


def fired(driver, fault=None, mend=False):
    make, command = READY[driver]
    bench = make()
    if fault:
        bench.device.inject(fault)
    if mend:
        bench.device.mend()
    reply = bench.send(command)
    bench.wait(0.1)
    return reply, len(bench.outputs)


@pytest.mark.parametrize("driver", EMULATORS)
def test_common_faults(driver):
    reply, count = fired(driver)
    assert count == 1
    assert fired(driver, "silence") == (b"", 1)
    assert fired(driver, "deaf") == fired(driver, "unplug") == (b"", 0)
    assert fired(driver, "partial") == (reply[: len(reply) // 2], 1)
    assert fired(driver, "dud") == (b"" if driver == "magventure" else reply, 0)
    corrupt, count = fired(driver, "checksum")
    assert (len(corrupt), count) == (len(reply), 1)
    assert corrupt != reply
    assert fired(driver, "deaf", mend=True) == (reply, 1)


def test_stimjim_with_a_lead_off_measures_nothing():
    bench = stimjim()
    bench.device.inject("dud")
    bench.send(b"T0\n")
    assert bench.wait(1) == SUMMARY.replace(b"-999", b"   0").replace(b"999", b"  0")


@pytest.mark.parametrize("driver", EMULATORS)
@given(data=st.data())
def test_damaged_commands_have_one_effect_however_they_are_split(driver, data):
    steps = [step for kind, _, steps, _ in TRANSCRIPTS.values() if kind == driver for step in steps]
    known = [h(c) if isinstance(c, str) else c for c, _ in steps if not isinstance(c, float)]
    pieces = data.draw(st.lists(st.sampled_from(known) | st.binary(max_size=4), max_size=12))
    whole, split = READY[driver][0](), READY[driver][0]()
    assert whole.send(*pieces) == b"".join(map(split.send, pieces))
    assert whole.wait(0.6) == split.wait(0.6)
    assert whole.outputs == split.outputs


@pytest.mark.parametrize("driver", EMULATORS)
def test_every_option_and_fault_is_documented(driver):
    page = (ROOT / "docs" / "emulators.md").read_text(encoding="utf-8")
    kind = EMULATORS[driver]
    names = {*get_type_hints(kind.__init__), *kind.faults} - {"on_pulse", "return"}
    assert not {name for name in names if f"`{name}`" not in page}
    with pytest.raises(InputError, match="choose from silence, deaf"):
        kind(print).inject("fire")


either_port = pytest.mark.parametrize("on_socket", [pytest.param(False, marks=needs_pty), True])


class Client:
    """Bytes to and from a server. pyserial would sleep each time that it closed a socket."""

    def __init__(self, address):
        if address.startswith("socket://127.0.0.1:"):
            with socket.create_connection(("127.0.0.1", int(address.split(":")[2])), 5) as link:
                self.port = link.makefile("rwb", buffering=0)
        else:
            self.port = serial.Serial(address, timeout=5)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.port.close()

    def ask(self, command, length):
        self.port.write(command)
        reply = b""
        while len(reply) < length:
            if not (more := self.port.read(length - len(reply))):
                raise ConnectionError("no reply")
            reply += more
        return reply


@either_port
def test_server_keeps_its_state_between_clients_and_stamps_pulses(on_socket):
    outputs = []
    with Server(EMULATORS["magventure"](outputs.append), socket=on_socket) as server:
        with Client(server.address) as client:
            client.ask(ENABLE + HALF_POWER, 32)
        with Client(server.address) as client:
            before_s = time.monotonic()
            assert client.ask(PULSE, 8) == FIRED
            assert before_s <= outputs[0].at_s <= time.monotonic()
            server.inject("panel")
            assert client.ask(b"", 8)[2:4] == bytes([1, 70])


@either_port
def test_server_sends_what_falls_due_to_pyserial(on_socket):
    with (
        Server(stimjim().device, socket=on_socket) as server,
        serial.serial_for_url(server.address, timeout=5) as port,
    ):
        port.write(b"T0\n")
        assert port.read_until(SUMMARY).endswith(SUMMARY)


@either_port
def test_server_unplugs_and_comes_back(on_socket):
    with Server(Bench("magstim").device, socket=on_socket) as server:
        with Client(server.address) as client:
            assert client.ask(REMOTE, 3) == h("51 89 25")
            server.inject("unplug")
            with pytest.raises(OSError):
                client.ask(REMOTE, 3)
        server.mend()
        with Client(server.address) as client:
            assert client.ask(LOCAL, 3) == h("52 09 A4")


def test_server_turns_a_second_client_away():
    with Server(Bench("magstim").device, socket=True) as server, Client(server.address) as first:
        first.ask(REMOTE, 3)
        with Client(server.address) as second, pytest.raises(ConnectionError):
            second.ask(ARM, 3)
        assert first.ask(REMOTE, 3) == h("51 89 25")


@needs_pty
def test_server_is_not_held_up_by_a_client_that_never_reads():
    bench = stimjim()
    with Server(bench.device) as server, Client(server.address) as client:
        client.ask(b"S0\n" * 1000 + b"T0\n", 0)  # Replies of far more than a pty holds.
        deadline_s = time.monotonic() + 5
        while not bench.outputs and time.monotonic() < deadline_s:
            time.sleep(0.01)
    assert bench.intensities == [1]


@either_port
def test_server_rests_after_its_client_has_left(on_socket):
    readings = []

    def now():
        readings.append(time.monotonic())
        return readings[-1]

    with Server(Bench("magstim").device, socket=on_socket, now=now) as server:
        with Client(server.address) as client:
            client.ask(REMOTE, 3)
        time.sleep(0.2)
    assert len(readings) < 30


def test_server_hands_on_a_failure_in_its_thread():
    emulator = EMULATORS["ttl"](lambda output: 1 / 0)
    with (
        pytest.raises(ZeroDivisionError),
        Server(emulator, socket=True) as server,
        Client(server.address) as client,
    ):
        client.ask(b"\x01", 1)


@needs_pty
@pytest.mark.parametrize(("flags", "stop"), [("", signal.SIGTERM), ("--socket", signal.SIGINT)])
def test_command_serves_until_it_is_stopped(flags, stop):
    words = f"-m monitor emulate stimjim --option load_ohm=500 --fault dud --after 2 {flags}"
    with subprocess.Popen(
        [sys.executable, *words.split()],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        cwd=ROOT,
    ) as process:
        try:
            with Client(process.stdout.readline().rstrip("\n")) as client:
                client.ask(b"V1,100\n" + BIPHASIC, len(LISTING))
                level = json.loads(process.stdout.readline(), parse_constant=pytest.fail)
                replies = [client.ask(b"T0\n", 51 + len(SUMMARY)) for _ in range(2)]
            process.send_signal(stop)
            assert process.wait(timeout=10) == 0
            (pulse,) = map(json.loads, process.stdout)
        finally:
            process.kill()
    assert (level["phases"], level["channel"]) == ([[0.2, None]], 2)
    assert pulse["phases"] == [[1, 300], [-1, 300]]
    assert [b"999uA" in reply for reply in replies] == [True, False]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("magstin", "did you mean 'magstim'"),
        ("lamp", "choose from magstim, magventure"),
        ("ttl --fault hot_coil", "choose from silence"),
        ("ttl --after 3", "needs --fault"),
        ("ttl --fault dud --after -1", "from 0 up"),
        ("ttl --option colour=red", "choose from box"),
        ("ttl --option box", "Write box=VALUE"),
        ("ttl --option box=shoe", "'biosemi'"),
        ("ttl --option lines=256", "from 0 to 255"),
        ("magstim --option version=5", "choose from 6, 7, 8, 9"),
        ("magstim --option arming_s=nan", "finite"),
        ("magstim --option lapse_disarms=perhaps", "boolean"),
        ("magstim --option unlock_code=1234", "must look like"),
        ("magventure --option model=r30 --option reverse=true", "Use model x100"),
        ("pulsepal --option build=-1", "from 0 to"),
        ("stimjim --option load_ohm=0", "above 0"),
    ],
)
def test_command_refuses(run, words, message):
    result = run(f"emulate {words}", status=2)
    assert message in result.err
    assert not result.out
