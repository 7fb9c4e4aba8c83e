"""An emulator on a clock that the test turns, and the commands that several tests send."""

import os

import pytest

from monitor.simulation.emulators import EMULATORS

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


def magstim(**options):
    """Give a unit that is ready to fire at 50 %."""
    bench = Bench("magstim", **options)
    bench.send(REMOTE, sealed(b"@050"), ARM)
    bench.wait(0.5)
    bench.send(REMOTE)
    return bench


def magventure(**options):
    bench = Bench("magventure", **options)
    bench.send(ENABLE, HALF_POWER)
    return bench


def program(code, value, channel=1):
    width = 4 if 4 <= code <= 11 else 2 if code in (2, 3, 17) else 1
    return bytes([0xD5, 0x4A, code, channel]) + value.to_bytes(width, "little")


def pulsepal(changes=None):
    """Give a unit set for one pulse of ±5 V: 300 µs a phase, 100 µs apart, in a train of 1 ms."""
    bench = Bench("pulsepal")
    settings = {1: 1, 2: 0xC000, 3: 0x4000, 4: 6, 5: 2, 6: 6, 7: 86, 10: 20} | (changes or {})
    bench.send(*(program(*setting) for setting in settings.items()))
    return bench


def stimjim(train=BIPHASIC, **options):
    bench = Bench("stimjim", **options)
    bench.send(train)
    return bench
