"""What holds for every emulator: its transcripts, its faults and its page.

Commands in the transcripts were captured from other people's clients. Replies are built from
the protocols' layouts, and are no recordings of hardware.
"""

from typing import get_type_hints

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.errors import InputError
from monitor.simulation.emulators import EMULATORS
from tests.paths import ROOT
from tests.simulation.emulators.bench import (
    BIPHASIC,
    CODE,
    ENABLE,
    FIRE,
    FIRED,
    HALF_POWER,
    HANDSHAKE,
    LISTING,
    PULSE,
    STATUS,
    SUMMARY,
    TRIGGER,
    Bench,
    h,
    magstim,
    magventure,
    pulsepal,
    sealed,
    stimjim,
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
