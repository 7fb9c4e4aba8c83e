"""The drivers against published bytes, with no emulator in between."""

from collections import defaultdict

import pytest

from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.drivers import DRIVERS
from monitor.devices.stimulators.port import DeviceError
from tests.ward import FakeClock

FREESTONE = Dose("electrical", 2.0, 300, 0, 2.0, 300)
TMS = Dose("magnetic", 50)


class Script:
    """Answers each known command; the last of its replies repeats. Any other write fails."""

    def __init__(self, replies):
        self.replies, self.written, self._arrived = defaultdict(list), [], b""
        self.clock = FakeClock()
        self.add(*replies)

    def add(self, *replies):
        for command, *answers in replies:
            self.replies[_bytes(command)] = list(map(_bytes, answers))

    def write(self, data):
        assert data in self.replies, data.hex(" ")
        self.written.append(data)
        answers = self.replies[data]
        self._arrived += answers.pop(0) if len(answers) > 1 else answers[0]

    def read(self, *, wait):
        self.clock.sleep(0.02 * wait)
        data, self._arrived = self._arrived, b""
        return data

    def close(self):
        pass

    def driver(self, name, **options):
        settings = DRIVERS[name].settings(driver=name, port="COM3", **options)
        return DRIVERS[name](settings, self.clock, lambda address, line: self)

    def sent(self):
        sent, self.written = [each.hex(" ").upper() for each in self.written], []
        return sent


def _bytes(text):
    return text if isinstance(text, bytes) else bytes.fromhex(text)


def _magstim(body):
    return body + bytes([255 - sum(body) % 256])


MAGSTIM = [
    ("45 41 79", "45 89 31"),
    ("51 40 6E", "51 89 25"),
    ("4A 40 75", "4A 89 30 35 30 30 30 30 30 30 30 77"),
    ("46 40 79", "46 89 32 31 35 32 32 33 01"),
    ("52 40 6D", "52 09 A4"),
    ("40 30 35 30 2A", "40 89 36"),
    ("45 42 78", "45 8A 30"),
    ("45 48 72", "45 8A 30"),
]
CHARGED = "4A 40 75", _magstim(b"J\x8c050000000")


def test_magstim_200():
    script = Script(MAGSTIM)
    device = script.driver("magstim", model="200")
    assert device.open() == "Magstim 200², coil at 22.3 °C"
    assert not {"45 42 78", "45 48 72"} & set(script.sent())
    device.prepare(TMS)
    assert script.sent()[-2:] == ["40 30 35 30 2A", "45 42 78"]
    assert not device.ready()
    script.add(CHARGED, ("51 40 6E", "51 8C 22"))
    script.clock.sleep(1.2)
    script.sent()
    device.keep_alive()
    assert script.sent()[0] == "51 40 6E"
    assert device.ready()
    script.sent()
    device.fire()
    assert device.confirm() is False
    device.disarm()
    assert script.sent() == ["45 48 72", "45 41 79", "51 40 6E", "52 40 6D"]


def test_magstim_rapid_with_its_code():
    unlock = "51 31 32 33 34 2D 31 32 33 34 35 36 37 38 2D 30 30 86"
    parameters = "5C 89 38 30 35 30" + " 30" * 16 + " 35 18"
    script = Script([*MAGSTIM, (unlock, "51 89 25"), ("5C 40 63", parameters)])
    script.add(("4E 44 6D", "4E 56 39 2E 30 00 C4"), ("78 40 47", "78 89 38 00 01 C5"))
    device = script.driver("magstim", model="rapid", unlock_code="1234-12345678-00")
    assert "Rapid² V9.0" in device.open()
    device.prepare(TMS)
    assert "51 40 6E" not in script.sent()
    script.clock.sleep(0.4)
    device.keep_alive()
    assert script.sent()[0] == "78 40 47"
    script.add(("5C 40 63", _magstim(b"\\\xa9\x38050" + b"0" * 17)))
    script.add(("49 40 76", "49 89 45 31 32 85"))
    with pytest.raises(DeviceError, match="reports an error: E12"):
        device.ready()


@pytest.mark.parametrize(
    ("command", "reply", "message"),
    [
        ("40 30 35 30 2A", "40 3F 80", "refused the power setting: bad data"),
        ("45 42 78", "45 53 67", "refused arming: a conflict"),
        ("45 42 78", "3F", "did not understand arming"),
        ("45 42 78", "45 8A 31", "wrong checksum"),
        ("45 42 78", "45 8A", "incomplete"),
        ("45 42 78", "", "no reply"),
    ],
)
def test_magstim_errors(command, reply, message):
    script = Script(MAGSTIM)
    device = script.driver("magstim", model="200")
    device.open()
    script.add((command, reply))
    with pytest.raises(DeviceError, match=message):
        device.prepare(TMS)
    assert script.clock.true_s < 1.5
    assert device.dose is None


def test_a_bistim_is_not_taken_for_a_200():
    script = Script([*MAGSTIM, ("4A 40 75", "4A 89 30 33 30 30 34 30 30 31 30 74")])
    script.add((_magstim(b"@030"), "40 89 36"))
    device = script.driver("magstim", model="200")
    device.open()
    device.prepare(Dose("magnetic", 30))
    with pytest.raises(DeviceError, match="not set for single pulses"):
        device.ready()


ENABLED = "FE 04 01 00 00 34 50 FF"
SETUP = "FE 0B 09 00 00 00 00 00 00 00 00 00 00 2B FF"
MAGVENTURE = [
    ("FE 02 02 00 91 FF", "FE 04 01 32 00 24 5C FF"),
    ("FE 01 05 3F FF", "FE 0F 05 34 01 E2 40 17 3C 32 00 32 00 64 64 01 00 41 FF"),
    (SETUP, "FE 0A 09 00 01 00 00 01 03 00 00 50 35 FF"),
    ("FE 02 02 01 CF FF", f"{ENABLED} FE 04 03 17 3C 34 07 FF {ENABLED}"),
    ("FE 02 01 32 C6 FF", "FE 04 01 32 00 34 C1 FF"),
    ("FE 02 03 01 0B FF", "FE 04 02 4B 00 34 28 FF"),
]


def test_magventure():
    script = Script(MAGVENTURE)
    device = script.driver("magventure")
    assert device.open() == "MagPro X100, serial 123456, coil at 23 °C"
    assert script.sent()[0] == "FE 02 02 00 91 FF"
    device.prepare(TMS)
    status, amplitude, enable = "FE 01 05 3F FF", "FE 02 01 32 C6 FF", "FE 02 02 01 CF FF"
    assert script.sent() == [status, SETUP, amplitude, status, enable, amplitude]
    assert not device.ready()
    script.clock.sleep(1)
    assert device.ready()
    device.fire()
    assert device.confirm() is True
    assert script.sent()[-1] == "FE 02 03 01 0B FF"


def test_magventure_reads_the_direction_back():
    reverse = "FE 0B 09 01 01 00 01 01 03 00 64 00 64 3A FF"
    script = Script([*MAGVENTURE, (reverse, MAGVENTURE[2][1])])
    device = script.driver("magventure", clockwise="normal")
    device.open()
    device.prepare(Dose("magnetic", 50, polarity=-1))
    assert reverse in script.sent()
    with pytest.raises(DeviceError, match="another mode, direction or waveform"):
        device.ready()


def test_magventure_frames_that_hold_their_own_delimiters():
    traps = "FE 04 01 44 00 34 FF FF FE 04 01 13 00 34 FE FF"
    script = Script([*MAGVENTURE, ("FE 02 01 61 FF FF", "")])
    script.add(("FE 02 01 32 C6 FF", f"{traps} FE 04 01 32 00 34 C1 FF"))
    device = script.driver("magventure")
    device.open()
    device.prepare(TMS)
    script.clock.sleep(1)
    assert device.ready()
    with pytest.raises(DeviceError, match="no reply to the amplitude"):
        device.prepare(Dose("magnetic", 97))
    assert script.sent()[-1] == "FE 02 01 61 FF FF"


class PulsePalScript(Script):
    def write(self, data):
        if data[1] in (0x49, 0x4A, 0x52):
            self.add((data, "01"))
        super().write(data)


def test_pulse_pal():
    script = PulsePalScript([("D5 48", "4B 15 00 00 00"), ("D5 4D 01", ""), ("D5 50", "")])
    device = script.driver("pulsepal", ma_per_volt=1)
    assert device.open() == "Pulse Pal 2, firmware 21"
    blank = script.written[1]
    assert len(blank) == 2 + 178
    assert blank[130:154] == b"\x00\x80" * 12  # Every voltage rests at 0 V.
    assert script.sent()[-1] == "D5 50"
    device.prepare(FREESTONE)
    assert device.ready()
    assert set(script.sent()) >= {
        "D5 4A 01 01 01",
        "D5 4A 02 01 99 99",
        "D5 4A 03 01 67 66",  # One step from the vendor's 66 66, so that the phases mirror.
        "D5 4A 04 01 06 00 00 00",
        "D5 4A 0A 01 14 00 00 00",
    }
    device.fire()
    assert device.confirm() is False
    assert script.sent() == ["D5 4D 01", "D5 48"]


def test_first_pulse_pal_gets_no_command_of_the_second():
    script = PulsePalScript([("D5 48", "4B 05 00 00 00")])
    with pytest.raises(DeviceError, match="Pulse Pal 1"):
        script.driver("pulsepal", ma_per_volt=1).open()
    assert script.sent() == ["D5 48"]


LISTING = (
    b"----------------------------------\r\nParameters for PulseTrain[1]\r\n"
    b"  mode[ch0]: 1 (Current output)\r\n  mode[ch1]: 3 (No output (grounded))\r\n"
    b"  period:    2000 usec (0.002 sec, 500.000 Hz)\r\n  duration:  1000 usec (0.001 sec)\r\n\r\n"
    b"  stage    duration     output0   output1\r\n    0      300 usec     1000uA        0uA\r\n"
    b"    1      300 usec    -1000uA        0uA\r\n----------------------------------\r\n\r\n"
)
SUMMARY = (
    b"\r\nStarted T train with parameters of PulseTrain 1\r\n"
    b"Train complete. Delivered 1 pulses.\r\nCurrent/Voltage by stage: \r\n"
    b"           Ch0                Ch1 \r\nStage 0   999uA,               0uA,          \r\n"
    b"Stage 1  -999uA,               0uA,          \r\n"
)


@pytest.mark.parametrize(
    ("listing", "summary", "message"),
    [
        (LISTING, SUMMARY, None),
        (LISTING.replace(b"-1000", b" 1000"), SUMMARY, "another pulse"),
        (LISTING, SUMMARY.replace(b"-999", b"-412"), "gave -412 µA in place of -1000"),
        (LISTING, SUMMARY.replace(b"1 pulses", b"2 pulses"), "reports 2 pulses"),
    ],
)
def test_stimjim(listing, summary, message):
    define = b"S1,1,3,2000,1000;1000,0,300;-1000,0,300\n"
    script = Script([(define, LISTING), (b"S1\n", listing), (b"T1\n", summary)])
    device = script.driver("stimjim")
    device._port = script  # No published reply covers what opening sends.
    device.prepare(Dose("electrical", 1.0, 300, 0, 1.0, 300))

    def pulse():
        device.ready()
        device.fire()
        return device.confirm()

    if message:
        with pytest.raises(DeviceError, match=message):
            pulse()
    else:
        assert pulse() is True


@pytest.mark.parametrize(
    ("box", "code", "opening", "pulse", "closing"),
    [
        ("triggerbox", 5, "00", "05 00", "00"),
        ("biosemi", 5, "", "05", ""),
        ("cpod", 1, "5F 63 31 6D 70 0A 00 00 00 6D 68 00 00", "6D 68 01 00", "6D 68 00 00"),
    ],
)
def test_trigger_boxes(box, code, opening, pulse, closing):
    script = Script([(bytes([byte]), b"_xid0" * (byte == 0x31)) for byte in range(256)])
    device = script.driver("ttl", box=box, code=code)
    device.open()
    assert " ".join(script.sent()) == opening
    device.prepare(Dose("sensory"))
    device.fire()
    device.confirm()
    assert " ".join(script.sent()) == pulse
    device.disarm()
    device.close()
    assert " ".join(script.sent()) == closing
