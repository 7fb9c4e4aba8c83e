"""The NeurOne driver against bytes, against its emulator, and over UDP on 127.0.0.1."""

import socket
import struct
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.clock import Clock
from monitor.core.errors import InputError
from monitor.core.settings.site import NeurOneTable
from monitor.devices.amplifiers.amplifier import EegError
from monitor.devices.amplifiers.datagrams import UdpLink
from monitor.devices.amplifiers.neurone import NeurOne
from monitor.service.daemon.site import load_site
from monitor.simulation.emulators import neurone as emulated
from tests.ward import FakeAmplifier, FakeClock, bed_table, write_site

# Sequence 7, two channels, index 7, 1400 µs, counts +1000 and -1000.
GOLDEN = bytes.fromhex(
    "02000000 00000007 0002 0001 0000000000000007 0000000000000578 0003E8 FFFC18"
)
TABLE = {"driver": "neurone", "host": "127.0.0.1", "nv_per_count": 100}
TWO = {"1": "C3", "2": "Cz"}
LEAST_DELAY_S = 0.001


def table(**changes):
    return NeurOneTable.model_validate(TABLE | {"inputs": TWO} | changes)


def start_frame(inputs=(1, 2), types=(1, 1), sfreq=5000):
    head = struct.pack(">B3xIIIH", 1, sfreq, 0x80000018, 0, len(inputs))
    return head + struct.pack(f">{len(inputs)}H", *inputs) + bytes(types)


def samples_frame(sequence, index):
    return GOLDEN[:4] + struct.pack(">IHHQ", sequence, 2, 1, index) + GOLDEN[20:]


class Script:
    """A link that gives the frames that a test puts into it."""

    is_to_itself = False

    def __init__(self, *frames, **changes):
        self.frames, self.sent, self.clock = list(frames), [], FakeClock()
        self.driver = NeurOne(table(**changes), self.clock, lambda *_: self)
        self.is_closed = False

    def send(self, data, port):
        self.sent.append((data, port))

    def receive(self):
        frames, self.frames = self.frames, []
        return [(frame, self.clock.uptime()) for frame in frames]

    def close(self):
        self.is_closed = True

    def pull(self, *frames):
        self.frames += frames
        return self.driver.pull()


def ramp(times_s):
    """Give a signal from which each sample's true time can be read."""
    return np.column_stack([times_s * 1e3, -times_s * 1e3])


class Cable:
    """A link to the emulator on an injected clock, which delays each frame at random."""

    is_to_itself = False

    def __init__(self, emulator, clock, jitter_s=0.0):
        self.emulator, self.clock, self.jitter_s = emulator, clock, jitter_s
        self._rng, self._flying = np.random.default_rng(0), []
        emulator.tick(clock.true_s)  # Its start frame is long gone.

    def send(self, data, port):
        self._flying += [(frame, self.clock.true_s) for frame in self.emulator.receive(data)]

    def receive(self):
        now_s = self.clock.true_s
        while (due_s := self.emulator.due_s or now_s) <= now_s:
            at_s = due_s + LEAST_DELAY_S + self._rng.exponential(self.jitter_s)
            at_s = max(at_s, self._flying[-1][1]) if self._flying else at_s
            self._flying += [(frame, at_s) for frame in self.emulator.tick(due_s)]
            if not self.emulator.due_s:
                break
        arrived = [(frame, s - self.clock.boot_s) for frame, s in self._flying if s <= now_s]
        self._flying = self._flying[len(arrived) :]
        return arrived

    def close(self):
        pass


class Bench:
    def __init__(self, jitter_s=0.0, settings=None, **options):
        self.clock, self.emulator = FakeClock(), emulated.NeurOne(ramp, 2, **options)
        self.cable = Cable(self.emulator, self.clock, jitter_s)
        self.driver = NeurOne(table(**settings or {}), self.clock, lambda *_: self.cable)
        self.layout = self.driver.open()

    def record(self, seconds):
        chunks = []
        for _ in range(round(seconds / 0.05)):
            self.clock.sleep(0.05)
            chunks.append(self.driver.pull())
        microvolts, times_s, triggers_s = map(np.concatenate, zip(*chunks, strict=True))
        return microvolts, times_s + self.clock.boot_s, triggers_s + self.clock.boot_s


def test_the_golden_frame_is_read_and_written():
    script = Script(start_frame(), not_eeg=["Cz"], input_nv_per_count={"2": 20})
    assert script.driver.open() == (("C3", "Cz"), 5000, {"Cz"}, False)
    assert script.sent == [(bytes.fromhex("80000000"), 5050)]
    assert script.pull(b"\x05 hardware state", b"", GOLDEN).microvolts.tolist() == [[100, -20]]
    emulator = emulated.NeurOne(lambda t: np.tile([100, -100], (len(t), 1)), 2, bundles=1)
    assert emulator.tick(0)[0] == start_frame()
    assert emulator.tick(0.0015)[-1] == GOLDEN


@pytest.mark.parametrize("drift_ppm", [-200, 0, 200])
def test_stamps_follow_the_amplifiers_clock_through_jitter(drift_ppm):
    bench = Bench(0.001, {"delay_s": LEAST_DELAY_S}, drift_ppm=drift_ppm, sfreq=1000)
    microvolts, times_s, _ = bench.record(20)
    assert len(times_s) == pytest.approx(20_000, abs=20)
    assert np.abs(times_s - microvolts[:, 0] / 1e3).max() < 4e-4


def test_frames_that_queue_show_as_late():
    bench = Bench()
    bench.cable.jitter_s = 0.05
    microvolts, times_s, _ = bench.record(1)
    assert np.abs(times_s - microvolts[:, 0] / 1e3).max() < 0.002
    assert bench.clock.true_s - times_s[-1] > 0.05


def test_a_short_loss_is_nan_in_its_place_and_steady_loss_stops():
    bench = Bench()
    bench.emulator.inject("loss")
    microvolts, times_s, _ = bench.record(1)
    is_lost = np.isnan(microvolts).all(axis=1)
    assert is_lost.mean() == pytest.approx(0.05, abs=0.002)
    np.testing.assert_allclose(np.diff(times_s), 2e-4, atol=5e-5)
    np.testing.assert_allclose(times_s[~is_lost], microvolts[~is_lost, 0] / 1e3, atol=0.002)
    with pytest.raises(EegError, match=r"lost 0\.10 s of samples"):
        bench.record(2)


def test_a_long_loss_stays_a_gap():
    bench = Bench()
    before_s = bench.record(0.1)[1][-1]
    bench.emulator.inject("silence")
    bench.record(0.5)
    bench.emulator.mend()
    microvolts, times_s, _ = bench.record(0.1)
    assert np.isfinite(microvolts).all()
    assert np.diff(times_s, prepend=before_s).max() == pytest.approx(0.5, abs=0.01)


def test_repeated_and_overtaken_frames_are_dropped():
    script = Script(start_frame())
    script.driver.open()
    order = [7, 7, 9, 8, 10]
    chunk = script.pull(*(samples_frame(i, i) for i in order), start_frame())
    np.testing.assert_array_equal(chunk.microvolts[:, 0], [100, np.nan, 100, 100])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (struct.pack(">B3xQ", 4, 9), "has ended"),
        (start_frame(sfreq=1000), "other settings"),
        (start_frame()[:-1], "damaged start frame"),
        (samples_frame(0, 0), "has restarted"),
        (samples_frame(9001, 9005), "unevenly"),
        (samples_frame(9500, 10**9), "unevenly"),
        (samples_frame(9001, 9001)[:-1], "do not fit"),
        (b"\x02\x01" + samples_frame(9001, 9001)[2:], "do not fit"),
        (b"\x03\x00\x00\x02" + bytes(30), "damaged trigger frame"),
    ],
)
def test_what_breaks_a_stream_closes_it_for_good(frame, message):
    script = Script(start_frame())
    script.driver.open()
    with pytest.raises(EegError, match=message):
        script.pull(samples_frame(9000, 9000), frame)
    assert script.is_closed
    with pytest.raises(EegError, match="is not open"):
        script.pull()


@pytest.mark.parametrize(("fault", "message"), [("restart", "has ended"), ("end", "has ended")])
def test_the_emulators_measurement_ends(fault, message):
    bench = Bench()
    bench.emulator.inject(fault)
    with pytest.raises(EegError, match=message):
        bench.record(0.1)
    bench.emulator.mend()
    bench.driver.open()
    assert len(bench.record(0.1)[0]) == pytest.approx(500, abs=10)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 40), st.binary(max_size=8))))
def test_damaged_frames_give_samples_or_an_eeg_error(damages):
    script = Script(start_frame(), trigger_port="A")
    script.driver.open()
    frames = [
        bytes([kind]) + (GOLDEN[1:at] + new + GOLDEN[at + len(new) :]) for kind, at, new in damages
    ]
    try:
        chunk = script.pull(*frames)
    except EegError:
        assert script.is_closed
    else:
        assert chunk.microvolts.shape == (len(chunk.times_s), 2)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([], "sends nothing"),
        ([GOLDEN], "switch on the MeasurementStart"),
        ([start_frame((1, 3))], r"inputs 1, 3, but amplifier\.inputs names 1, 2"),
        ([start_frame(types=(1, 0))], "another mode than the rest"),
        ([start_frame(sfreq=0)], "states 0 Hz"),
    ],
)
def test_opening_says_what_is_wrong(frames, message):
    script = Script(*frames)
    with pytest.raises(EegError, match=message):
        script.driver.open()
    assert script.is_closed
    assert len(script.sent) == (1 if frames and frames != [GOLDEN] else 6)


@pytest.mark.parametrize(
    ("triggers", "port"), [("frames", "parallel"), ("frames", "A"), ("channel", "B"), ("both", "A")]
)
def test_each_trigger_of_the_named_port_comes_once(triggers, port):
    bench = Bench(settings={"trigger_port": port, "delay_s": LEAST_DELAY_S}, triggers=triggers)
    assert bench.layout.labels == ("C3", "Cz")
    times_s = dict(
        zip(("A", "B", "parallel"), bench.clock.true_s + np.arange(1, 4) / 10, strict=True)
    )
    for name, at_s in times_s.items():
        bench.emulator.edge(name, at_s)
    assert bench.record(0.5)[2] == pytest.approx([times_s[port]], abs=2e-4)


def neurone_bed(**changes):
    inputs = {str(number): name for number, name in enumerate(FakeAmplifier.labels, 1)}
    return {"stream": None, "unit": None} | TABLE | {"inputs": inputs} | changes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"driver": "neuron"}, "did you mean 'neurone'"),
        ({"host": "amplifier"}, r"amplifier\.host: must be the amplifier's IPv4 address"),
        ({"host": "0.0.0.0"}, "IPv4 address"),
        ({"nv_per_count": None}, r"amplifier\.nv_per_count: a value is missing"),
        ({"unit": "uV"}, "unknown key 'unit'"),
        ({"inputs": {"1": "C3", "2": "C3"}}, "'C3' twice"),
        ({"not_eeg": ["FDI"]}, "which inputs lacks"),
        ({"input_nv_per_count": {"33": 20}}, "which inputs lacks"),
    ],
)
def test_wrong_settings_are_refused(home, changes, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(home, bed_table("ttl", amplifier=neurone_bed(**changes))))


def test_a_block_is_given_and_a_restart_stops_the_bed(make_ward):
    ward = make_ward("ttl", amplifier=neurone_bed(trigger_port="A"))
    rng = np.random.default_rng(0)

    def source(times_s):
        since_s = times_s - (ward.outputs[-1].at_s if ward.outputs else -1)
        artifact = 3000 * ((since_s >= 0.002) & (since_s < 0.006))
        return rng.normal(0, 15, (len(times_s), 6)) + np.outer(artifact, [1, -1, 1, -1, 1, -1])

    emulator = emulated.NeurOne(source, 6, sfreq=500, bundles=10)
    cable = Cable(emulator, ward.clock)
    ward.emulator._on_pulse = lambda out: (ward.on_pulse(out), emulator.edge("A", out.at_s))
    ward.rig.amplifier = NeurOne(ward.plan.table.amplifier, ward.clock, lambda *_: cable)
    ward.arm()
    ward.run(20)
    assert (len(ward.outputs), ward.column("planned_blocks", "outcome")) == (10, ["recorded"])
    ward.after_pulses(12, lambda: emulator.inject("restart"))
    ward.run(60)
    assert (len(ward.outputs), ward.causes()) == (12, ["eeg"])


def free_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def sending(port):
    ended, amplifier = threading.Event(), emulated.NeurOne(emulated.resting(), sfreq=1000)
    with closing(emulated.Sender(amplifier, port)) as sender:
        thread = threading.Thread(target=sender.serve, args=(lambda: not ended.is_set(),))
        thread.start()
        try:
            yield sender.join_port
        finally:
            ended.set()
            thread.join()


@pytest.mark.parametrize(
    ("mode", "state", "detail"),
    [("bench", "ok", "8 channels at 1000 Hz"), ("patient", "failed", "replayed or simulated")],
)
def test_check_joins_a_running_measurement_over_udp(run, home, mode, state, detail):
    inputs, port = dict(enumerate(emulated.LABELS, 1)), free_port()
    with sending(port) as join_port:
        amplifier = TABLE | {"inputs": inputs, "port": port, "join_port": join_port}
        bed = {"patient": "P-1", "timezone": "UTC", "mode": mode, "schedule": "rest"}
        write_site(home, bed | {"amplifier": amplifier, "stops": {"eeg_age_s": 5}})
        found = run("check --json", status=int(state == "failed")).json["checks"][-1]
    assert (found["part"], found["state"]) == ("EEG", state)
    assert detail in found["detail"]


def test_datagrams_from_another_host_are_passed_over(monkeypatch):
    port = free_port()
    with closing(UdpLink("127.0.0.1", port, Clock())) as link:
        link.send(b"ours", port)
        while not (arrived := link.receive()):
            pass
        assert [data for data, _ in arrived] == [b"ours"]
        monkeypatch.setattr(link, "_host", "the amplifier")
        link._socket.sendto(b"another's", ("127.0.0.1", port))
        Clock().sleep(0.02)
        assert link.receive() == []


def test_a_udp_port_has_one_owner_and_is_given_back():
    port = free_port()
    with closing(UdpLink("127.0.0.1", port, Clock())), pytest.raises(EegError, match="Another"):
        UdpLink("127.0.0.1", port, Clock())
    with closing(UdpLink("127.0.0.1", port, Clock())) as link:
        assert link.receive() == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--option sfreq=5", "sfreq must be from 100"),
        ("--option port=70000", "Ports go up to"),
        ("--option host=x", "unknown option 'host'"),
        ("--fault dud", "choose from silence, loss"),
        ("--socket", "are for stimulators"),
    ],
)
def test_emulate_refuses(run, words, message):
    assert message in run(f"emulate neurone {words}", status=2).err


@pytest.mark.parametrize("is_to_itself", [False, True])
def test_this_computers_own_address_is_no_amplifier(is_to_itself):
    script = Script(start_frame(), host="192.0.2.1")  # The link is in memory, and sends nothing.
    script.is_to_itself = is_to_itself
    assert script.driver.open().is_live is not is_to_itself
