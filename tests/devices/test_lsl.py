"""Live EEG from real LSL outlets, on loopback."""

import threading
import uuid
from contextlib import closing

import numpy as np
import pylsl
import pytest

from monitor import InputError
from monitor.core.clock import Clock
from monitor.core.settings.site import Acquisition
from monitor.devices.amplifiers import lsl
from monitor.devices.amplifiers.amplifier import EegError
from monitor.recordings.recording import Marker, Recording, Segment, Signal, array_reader
from monitor.service.replay import Replay

CLOCK = Clock()


def outlet(name, units="millivolts", kind="int32"):
    info = pylsl.StreamInfo(name, "EEG", 4, 500, kind, "")
    info.set_channel_labels(["C3", "C4", "Heart", "Status"])
    info.set_channel_types(["EEG", "EEG", "ECG", "TRG"])
    info.set_channel_units(units)
    return pylsl.StreamOutlet(info)


def amplifier(name, **settings):
    return closing(
        lsl.LslAmplifier(Acquisition(**{"stream": name, "unit": "mV"} | settings), CLOCK)
    )


def gather(source, n_samples, n_triggers=0):
    chunks = [source.pull()]
    for _ in range(1000):
        values, times_s = (np.concatenate(part) for part in list(zip(*chunks, strict=True))[:2])
        triggers_s = [at_s for chunk in chunks for at_s in chunk.triggers_s]
        if len(values) >= n_samples and len(triggers_s) >= n_triggers:
            return values, times_s, triggers_s
        CLOCK.sleep(0.01)
        chunks.append(source.pull())
    pytest.fail("the samples did not arrive")


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex}"


def test_units_times_and_hardware_triggers_and_then_a_lost_stream(name):
    sender = outlet(name)
    settings = {"gain": 0.5, "trigger_channel": "Status", "trigger_bits": 2, "delay_s": 0.03}
    with amplifier(name, **settings) as source:
        layout = source.open()
        assert layout == (("C3", "C4", "Heart"), 500, {"Heart"}, True)
        samples = np.tile(np.array([2, -4, 6, 253], np.int32), (3000, 1))  # Other lines idle high.
        samples[[0, 10, 11, 12, 2000], 3] = 255
        sent_s = CLOCK.uptime()
        sender.push_chunk(samples, pylsl.local_clock())
        values, times_s, triggers_s = gather(source, 3000)
        assert values[-1].tolist() == [1000, -2000, 3000]
        assert times_s[-1] == pytest.approx(sent_s - 0.03, abs=0.02)
        assert triggers_s == list(times_s[[10, 2000]])
        del sender
        with pytest.raises(EegError, match="is lost"):
            gather(source, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"unit": "uV"}, "gives C3 in 'millivolts', but amplifier.unit is 'uV'"),
        ({"labels": ["a", "b"]}, "has 4 channels"),
        ({"trigger_channel": "TRIG"}, "lacks amplifier.trigger_channel, 'TRIG'. It has C3, C4"),
    ],
)
def test_a_stream_that_does_not_fit_is_refused(name, settings, message):
    sender = outlet(name)
    with amplifier(name, **settings) as source, pytest.raises(EegError, match=message):
        source.open()
    del sender


def test_namesakes_and_absent_streams(name, monkeypatch):
    senders = [outlet(name), outlet(name)]
    with amplifier(name) as source, pytest.raises(EegError, match="Several LSL streams"):
        source.open()
    monkeypatch.setattr(lsl, "_FIND_S", 0.1)
    with amplifier("absent") as source, pytest.raises(EegError, match=f"found .*{name}"):
        source.open()
    del senders


def test_a_replayed_recording_arrives_with_its_markers(name):
    data = np.random.default_rng(0).normal(0, 0.02, (2, 200))
    signals = [Signal("EEG C3-Ref", "mV", 500), Signal("C4", "mV", 500)]
    markers = [Marker("flash", 0.1), Marker("other", 0.2), Marker("flash", 0.3)]
    recording = Recording(
        "x", "x", None, signals, [Segment(0, 0.4, 0)], markers, array_reader(data)
    )
    replay = Replay(recording, name, None)
    with amplifier(
        name, unit="uV", marker_stream=replay.marker_stream, marker_label="flash"
    ) as source:
        assert source.open() == (("C3", "C4"), 500, set(), False)
        player = threading.Thread(target=replay.play, args=(CLOCK,), kwargs={"loop": False})
        player.start()
        values, times_s, triggers_s = gather(source, 200, 2)
        player.join()
    assert values == pytest.approx(1e3 * data.T, rel=1e-6)
    assert triggers_s == pytest.approx(times_s[[50, 150]], abs=0.02)


def test_missing_lsl_settings_are_an_error_and_no_reason_to_ask_the_network(tmp_path):
    with pytest.raises(InputError, match=r"lsl_api\.cfg: the LSL settings cannot be read"):
        lsl.configure(tmp_path / "lsl_api.cfg")


@pytest.mark.parametrize(("resting", "onsets"), [(-1, [700]), (254, None)])
def test_trigger_channel_that_does_not_rest_at_zero(name, resting, onsets):
    sender, samples = outlet(name), np.full((1000, 4), resting, np.int32)
    samples[700, 3] = 255
    with amplifier(name, trigger_channel="Status") as source:
        source.open()
        sender.push_chunk(samples, pylsl.local_clock())
        if onsets:
            _, times_s, triggers_s = gather(source, 1000)
            assert triggers_s == list(times_s[onsets])
        else:
            with pytest.raises(EegError, match="trigger_bits"):
                gather(source, 1000)
