"""The MagVenture's emulator, on injected time."""

import pytest

from monitor.simulation.emulators import Output
from tests.simulation.emulators.bench import (
    DAYS,
    ENABLE,
    FIRED,
    HALF_POWER,
    PULSE,
    STATUS,
    Bench,
    h,
    magventure,
)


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
