"""The trigger boxes' emulator, on injected time."""

import struct

import pytest

from tests.simulation.emulators.bench import DAYS, Bench, h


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
