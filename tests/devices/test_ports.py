"""The drivers through pyserial, on real ptys and sockets."""

import sys
from contextlib import closing

import pytest
import serial

from monitor.core.clock import Clock
from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.drivers import DRIVERS
from monitor.devices.stimulators.port import DeviceError, Line, SerialPort
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.emulators.server import Server
from tests.ward import BEDS

ELECTRICAL = Dose("electrical", 2.0, 100, 0, 2.0, 100)


def driver(name, address):
    options = DRIVERS[name].settings(driver=name, port=address, **BEDS[name]["stimulator"])
    return DRIVERS[name](options, Clock())


@pytest.mark.parametrize("socket", [False, True])
@pytest.mark.parametrize("name", DRIVERS)
def test_one_pulse_and_then_a_pulled_plug(name, socket):
    outputs, clock = [], Clock()
    emulator = EMULATORS[name](outputs.append)
    with Server(emulator, socket=socket) as server, closing(driver(name, server.address)) as device:
        device.open()
        device.prepare(Dose("magnetic", 31) if name.startswith("mag") else ELECTRICAL)
        while not device.ready():
            clock.sleep(0.05)
        assert outputs == []
        device.fire()
        device.confirm()
        device.disarm()
        server.inject("unplug")
        with pytest.raises(DeviceError, match="is lost"):
            for _ in range(500):
                device.disarm()
                clock.sleep(0.01)
    assert len(outputs) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_a_port_has_one_owner():
    with Server(EMULATORS["stimjim"](print)) as server:
        with closing(driver("stimjim", server.address)) as first:
            first.open()
            with pytest.raises(DeviceError, match="Another program owns it"):
                driver("stimjim", server.address).open()
            first.disarm()
        with closing(driver("stimjim", server.address)) as second:
            assert second.open() == "StimJim"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_rts_is_never_raised(monkeypatch):
    levels = []  # A pty has no modem lines, so listen in where pyserial would set them.
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda port: None)
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: levels.append(port.rts))
    for name in DRIVERS:
        with Server(EMULATORS[name](print)) as server, closing(driver(name, server.address)) as one:
            one.open()
    assert levels == [False] * len(DRIVERS)


def test_absent_port_is_named(tmp_path):
    with pytest.raises(DeviceError, match=r"nothing cannot be opened.*Check the cable"):
        SerialPort(str(tmp_path / "nothing"), Line(9600))
