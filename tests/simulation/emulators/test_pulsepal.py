"""The Pulse Pal's emulator, on injected time."""

import math
import struct

import pytest

from monitor.simulation.emulators import Output
from tests.simulation.emulators.bench import (
    ABORT,
    DAYS,
    HANDSHAKE,
    TRIGGER,
    Bench,
    h,
    program,
    pulsepal,
)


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
