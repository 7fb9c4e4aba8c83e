"""The emulators behind real ports, and as a command."""

import json
import signal
import socket
import subprocess
import sys
import time

import pytest
import serial

from monitor.simulation.emulators import EMULATORS, Server
from tests.paths import ROOT
from tests.simulation.emulators.bench import (
    ARM,
    BIPHASIC,
    ENABLE,
    FIRED,
    HALF_POWER,
    LISTING,
    LOCAL,
    PULSE,
    REMOTE,
    SUMMARY,
    Bench,
    h,
    needs_pty,
    stimjim,
)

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
