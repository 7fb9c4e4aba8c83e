"""Other people's clients against the emulators, each in a process of its own.

They are only called. What counts is the stimuli that the emulator recorded.
"""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec

import pytest

from monitor.simulation.emulators import EMULATORS, Server

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a pty and fork")

MAGPY = """
import serial
from magpy import magstim

serial.Serial._update_rts_state = lambda port: None  # A pty has no modem lines.

def fire(unit):
    unit.arm(receipt=True)
    while not unit.isReadyToFire():
        time.sleep(0.02)
    unit.fire(receipt=True)
"""


def run_client(package, script, driver, **options):
    """Give what the script left in `seen`, the stimuli, and the emulator."""
    if find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    program = f"import json, sys, time\nport = sys.argv[1]\n{script}\nprint(json.dumps(seen))"
    outputs = []
    emulator = EMULATORS[driver](outputs.append, **options)
    with (
        Server(emulator) as server,
        subprocess.Popen(
            [sys.executable, "-c", program, server.address],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as client,
    ):
        try:
            out, err = client.communicate(timeout=30)
        finally:
            with suppress(ProcessLookupError):  # MagPy's workers can outlive it.
                os.killpg(client.pid, signal.SIGKILL)
    assert client.returncode == 0, err
    return json.loads(out.splitlines()[-1]), outputs, emulator


def test_magpy_fires_a_200_and_keeps_control_alive():
    script = """
unit = magstim.Magstim(port)
unit.connect()
unit.setPower(47, receipt=True)
fire(unit)
time.sleep(1.2)  # Longer than control lasts by itself.
unit.fire(receipt=True)
seen = [unit.getParameters()[1]["magstimParam"], unit.getTemperature()[1]["magstimTemp"]]
unit.disconnect()
"""
    seen, outputs, emulator = run_client("magpy", MAGPY + script, "magstim")
    assert [output.intensity for output in outputs] == [47, 47]
    assert seen == [{"power": 47}, {"coil1Temp": 21.5, "coil2Temp": 22.3}]
    assert not emulator.live


def test_magpy_fires_a_bistim_pair():
    script = """
unit = magstim.BiStim(port)
unit.connect()
unit.setPowerA(35, receipt=True)
unit.setPowerB(60, receipt=True)
unit.setPulseInterval(12, receipt=True)
seen = unit.getParameters()[1]["bistimParam"]
fire(unit)
unit.disconnect()
"""
    seen, (first, second), emulator = run_client("magpy", MAGPY + script, "magstim", model="bistim")
    assert (first.intensity, second.intensity) == (35, 60)
    assert second.at_s - first.at_s == pytest.approx(0.012)
    assert seen == {"powerA": 35, "powerB": 60, "ppOffset": 12}
    assert not emulator.live


def test_magpy_unlocks_a_rapid_and_fires_a_pulse_and_a_train():
    script = """
unit = magstim.Rapid(port, unlockCode="1234-12345678-00", version=(9, 0, 0))
unit.connect()
unit.setPower(40, receipt=True)
fire(unit)
unit.disarm(receipt=True)
unit.rTMSMode(True, receipt=True)
unit.setFrequency(20, receipt=True)
unit.setDuration(0.2, receipt=True)  # Its setNPulses would round this duration down to 0.
unit.validateSequence()
seen = unit.getParameters()[1]["rapidParam"]
fire(unit)
time.sleep(0.3)
unit.disconnect()
"""
    seen, outputs, emulator = run_client(
        "magpy", MAGPY + script, "magstim", model="rapid", unlock_code="1234-12345678-00"
    )
    assert [output.intensity for output in outputs] == [40] * 5
    assert outputs[4].at_s - outputs[1].at_s == pytest.approx(3 / 20)
    assert (seen["power"], seen["frequency"], seen["nPulses"]) == (40, 20, 4)
    assert not emulator.live


def test_magicpy_fires_an_x100_in_both_directions():
    script = """
import magicpy

unit = magicpy.MagVenture(port, wait_s=0.15, wait_l=0.15)
unit.connect()
unit.arm(get_response=True)
unit.set_amplitude(50, get_response=True)
seen = unit.get_status()[0]
unit.fire(use_ttl=False, get_response=True)
unit.set_current_dir("Reversed", 2, 10, 1, get_response=True)
unit.fire(use_ttl=False, get_response=True)
unit.disarm(get_response=True)
unit.disconnect()
"""
    seen, outputs, emulator = run_client("magicpy", script, "magventure")
    assert [(output.intensity, output.reverse) for output in outputs] == [(50, False), (50, True)]
    assert (seen["SerialNo"], seen["Temperature"], seen["Status"]) == (123456, 23, "Enabled")
    assert not emulator.live


@pytest.mark.parametrize(
    "program",
    [
        "for name, value in pulse.items():\n    unit.program_one_param(1, name, value)",
        "for name, value in pulse.items():\n    setattr(unit.channel_configs[1], name, value)\n"
        "unit.sync_all_params()",
    ],
    ids=["one by one", "all at once"],
)
def test_pypulsepal_gives_one_biphasic_pulse(program):
    script = f"""
import pypulsepal

unit = pypulsepal.PulsePal(serial_port=port)
pulse = dict(
    isBiphasic=1, phase1Voltage=2, phase2Voltage=-2, phase1Duration=0.0005, phase2Duration=0.0005,
    interPhaseInterval=0.0001, interPulseInterval=0.01, pulseTrainDuration=0.002,
)
{program}
unit.trigger_selected_channels(channel_2=True)
time.sleep(0.2)
seen = unit.firmware_version
unit.close()
"""
    seen, (output,), _ = run_client("pypulsepal", script, "pulsepal")
    assert (seen, output.channel) == (21, 2)
    assert output.phases == ((pytest.approx(2, abs=1e-3), 500), (pytest.approx(-2, abs=1e-3), 500))
