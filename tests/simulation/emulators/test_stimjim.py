"""The StimJim's emulator, on injected time."""

import math

import pytest

from monitor.simulation.emulators import Output
from tests.simulation.emulators.bench import (
    BIPHASIC,
    DAYS,
    LISTING,
    SUMMARY,
    Bench,
    stimjim,
)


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


def test_stimjim_with_a_lead_off_measures_nothing():
    bench = stimjim()
    bench.device.inject("dud")
    bench.send(b"T0\n")
    assert bench.wait(1) == SUMMARY.replace(b"-999", b"   0").replace(b"999", b"  0")
