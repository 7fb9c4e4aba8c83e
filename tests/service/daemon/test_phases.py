"""Pulses at a phase, judged by the true rhythm at the moments when the emulator fired."""

from collections import Counter

import numpy as np
import pytest

from monitor.core.errors import DaemonError, InputError
from monitor.core.rhythm import circular_mean_sd, laplacian_weights, true_analytic
from monitor.core.settings.phase import TARGET_DEG
from monitor.recordings.formats.readers import open_recording
from monitor.service.daemon.site import load_site
from monitor.simulation.scalp import LiveScalp
from tests.ward import bed_table, write_site

PEAKS = ["negative_peak", "positive_peak"]
C3 = LiveScalp.labels.index("C3")
WEIGHTS = laplacian_weights(LiveScalp.labels[:-1], "C3", ["FC1", "FC5", "CP1", "CP5"])


@pytest.fixture
def aimed(make_ward):
    def make(kind="magventure", count=4, delay_s=0.0, **phase):
        phase = {"targets": ["negative_peak"], "blanks": False} | phase
        changes = {"phase": phase, "stimulus": {"count": count}, "dose": {"output_percent": 45}}
        ward = make_ward(kind, scalp=True, timing={"every_s": None}, **changes)
        ward.calibrate(delay_s)
        return ward

    return make


def give(ward):
    ward.arm()
    ward.run(0.1)
    return ward.rows("planned_blocks")[-1]


def miss_deg(rhythm, samples, targets):
    aims = np.radians([TARGET_DEG[target] for target in targets])
    return circular_mean_sd(np.angle(rhythm[samples]) - aims)


@pytest.mark.parametrize("kind", ["magventure", "magstim"])
def test_pulses_and_blanks_land_on_their_phase_over_a_measured_delay(aimed, kind):
    ward = aimed(kind, count=16, delay_s=None, targets=PEAKS, blanks=True)
    ward.amplifier.latency_s, ward.amplifier.lag_s = 0.03, 0.025  # A quarter of a cycle, unstated.
    with pytest.raises(DaemonError, match="excitability latency"):
        ward.arm()
    timed = ward.do("latency")["found"]
    assert timed["delay_s"] == pytest.approx(0.025, abs=0.001)
    assert timed["delay_s"] + timed["age_s"] == pytest.approx(0.034, abs=0.002)
    assert len(ward.outputs) == 10
    block = give(ward)
    assert (block["outcome"], len(ward.outputs)) == ("recorded", 26)

    recording = open_recording(ward.site.home / block["archive"])
    marks = [(m.label.rpartition("/")[2], m.at_s) for m in recording.markers if "@" in m.label]
    assert [label for label, _ in marks] == [
        s.label for s in ward.plan.sequence.shots(block["seed"])
    ]
    assert Counter(label for label, _ in marks) == {
        f"{what} @{target}": 8 for what in ("tms 45 %", "blank") for target in PEAKS
    }
    assert np.diff([at_s for _, at_s in marks]).min() >= 1.1 - 0.002
    blanks = [(round(at_s * 2000), label[7:]) for label, at_s in marks if "blank" in label]
    data = recording.read(list(range(len(WEIGHTS))), 0, round(recording.stored_s * 2000))
    bias, sd = miss_deg(true_analytic(WEIGHTS @ data, 2000), *map(list, zip(*blanks, strict=True)))
    assert abs(bias) < 20
    assert sd < 45

    twin = LiveScalp(0, 0)  # The same rhythm, without the pulses.
    rest = [twin.record(end_s)[0][:, :-1] @ WEIGHTS for end_s in range(20, 160, 20)]
    fired = [round(output.at_s * 2000) for output in ward.outputs[10:]]
    targets = [label.partition("@")[2] for label, _ in marks if "blank" not in label]
    bias, sd = miss_deg(true_analytic(np.concatenate(rest), 2000), fired, targets)
    assert abs(bias) < 20
    assert sd < 45


def test_a_delay_that_varies_too_much_is_not_stored(aimed):
    ward = aimed(delay_s=None)
    stimulate = ward.amplifier.patient.stimulate
    ward.amplifier.patient.stimulate = lambda at_s, percent: stimulate(
        at_s + 0.03 * (len(ward.outputs) % 2), percent
    )
    assert "varies by 16 ms" in ward.do("latency")["ending"]
    assert ward.found("latency") == []


def test_a_delay_that_no_forecast_spans_is_not_stored(aimed):
    ward = aimed(delay_s=None)
    ward.amplifier.latency_s, ward.amplifier.lag_s = 0.12, 0.11
    assert (
        "lands 110 ms after its command, and no phase is forecast" in ward.do("latency")["ending"]
    )
    assert ward.found("latency") == []


def test_a_train_starts_at_its_phase_and_keeps_its_rate(make_ward):
    changes = {
        "phase": {"targets": PEAKS},
        "stimulus": {"count": 2, "train_s": 0.7, "interval_s": 8},
    }
    ward = make_ward("lamp", scalp=True, timing={"every_s": None}, **changes)
    ward.calibrate(0.0)
    assert give(ward)["outcome"] == "recorded"
    trains_s = np.reshape([output.at_s for output in ward.outputs], (2, 4))
    assert np.diff(trains_s) == pytest.approx(1 / 6, abs=0.002)
    assert max(ward.column("pulses", "late_ms"), key=lambda ms: ms or 0) < 2


def test_the_wait_for_a_person_does_not_count_towards_the_time_limit(make_ward):
    dose = {"output_percent": 45, "polarities": ["clockwise", "anticlockwise"]}
    changes = {"phase": {"targets": PEAKS, "limit_s": 20}, "stimulus": {"count": 4}, "dose": dose}
    ward = make_ward("magstim", scalp=True, timing={"every_s": None}, **changes)
    ward.calibrate(0.0)
    ward.after_pulses(2, lambda: ward.bed.confirm("Lee", ward.bed.question), delay_s=25)
    assert (give(ward)["outcome"], len(ward.outputs)) == ("recorded", 4)


def test_conditions_are_dealt_in_seeded_rounds_and_keep_the_ramp(make_ward):
    changes = {"phase": {"targets": [*PEAKS, "random"]}, "timing": {"every_s": None}}
    sequence = make_ward("magstim", stimulus={"count": 58}, **changes).plan.sequence
    shots = sequence.shots(1)
    assert shots == sequence.shots(1) != sequence.shots(2)
    assert [shot.dose for shot in shots if not shot.is_blank] == list(sequence.doses)
    conditions = [(shot.label.partition("@")[2], shot.is_blank) for shot in shots]
    assert all(len(set(conditions[first : first + 6])) == 6 for first in range(0, 114, 6))
    assert sum(shot.is_blank for shot in shots) == sequence.n_pulses == 58
    anywhere = [shot.phase_deg for shot in shots if shot.label.endswith("random")]
    assert circular_mean_sd(np.radians(anywhere))[1] > 90


def in_c3(change):
    def spoil(data, times_s):
        data[:, C3] = change(data[:, C3], times_s)
        return data, times_s

    return spoil


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"latency_s": 0.08}, "later than phase.max_age_s"),
        ({"spoil": lambda data, times_s: (data / 10, times_s)}, "rhythm was too weak"),
        ({"spoil": in_c3(lambda uv, t: uv + 90 * (t % 0.3 < 0.01))}, "C3 passed phase.artifact_uv"),
        ({"spoil": in_c3(lambda uv, t: 0 * uv)}, "C3 was flat"),
        ({"spoil": in_c3(lambda uv, t: np.where(t % 0.4 < 0.002, np.nan, uv))}, "were missing"),
    ],
)
def test_doubt_holds_every_pulse_until_the_time_limit(aimed, trouble, message):
    ward = aimed(limit_s=7)
    vars(ward.amplifier).update(trouble)
    block = give(ward)
    assert (ward.outputs, ward.causes(), block["outcome"]) == ([], ["no_moment"], "aborted")
    assert "time limit of 7 s, with 0 of 4 pulses" in block["reason"]
    assert message in block["reason"]
    assert set(ward.column("pulses", "outcome")) == {"withheld"}
    assert not ward.emulator.live


def test_a_small_loss_of_samples_holds_the_pulse_while_it_could_mislead(aimed):
    ward, lost_s = aimed(count=2, amplitude_ratio=0), []

    def lose(data, times_s):
        kept = np.abs(times_s - lost_s[0]) > 0.02 if lost_s else slice(None)
        return data[kept], times_s[kept]

    ward.amplifier.spoil = lose
    ward.after_pulses(1, lambda: lost_s.append(ward.outputs[0].at_s + 1.0))
    give(ward)
    assert ward.outputs[1].at_s > lost_s[0] + 0.5


@pytest.mark.parametrize(
    "spoil",
    [
        in_c3(lambda uv, t: uv + 5e4 + 300 * t + 150 * np.sin(100 * np.pi * t)),
        lambda data, times_s: (data + 60 * np.sin(20 * times_s)[:, None], times_s),
    ],
)
def test_offset_drift_hum_and_the_reference_hold_nothing(aimed, spoil):
    ward = aimed()
    ward.amplifier.spoil = spoil
    assert give(ward)["outcome"] == "recorded"


def test_a_long_wait_keeps_a_magstim_alive_and_ends_before_it_drops_out(aimed):
    ward = aimed("magstim", limit_s=200, amplitude_ratio=5)
    assert "a pause of 50 s" in give(ward)["reason"]
    assert ward.causes() == ["no_moment"]


def test_discharges_are_looked_for_while_it_waits(aimed):
    ward = aimed(amplitude_ratio=5)
    ward.amplifier.spoil = in_c3(lambda uv, t: uv + 300 * np.sin(10 * np.pi * t) * (t > 6))
    give(ward)
    assert ward.causes() == ["discharges"]
    assert ward.clock.true_s < 8


def test_arming_needs_a_calibration_its_channels_and_a_delay_in_reach(aimed, make_ward):
    with pytest.raises(DaemonError, match="lands 120 ms after"):
        aimed(delay_s=0.12).arm()
    with pytest.raises(InputError, match="there is no C5"):
        aimed(centre="C5").arm()
    phase, once = {"targets": PEAKS, "centre": "C4"}, {"every_s": None}
    with pytest.raises(InputError, match="no phase calibration"):
        make_ward("magventure", scalp=True, phase=phase, timing=once).arm()
    with pytest.raises(DaemonError, match="excitability latency"):
        make_ward("magstim", scalp=True, phase=phase, timing=once).arm()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phase": {"targets": PEAKS, "limit_s": 10}}, "phase.limit_s must leave"),
        ({"phase": {"targets": PEAKS * 2}}, "each target once"),
        ({"phase": {"targets": PEAKS}, "stimulus": {"interval_s": 11}}, "may be 56 s apart"),
        ({"dose": {"threshold_percent": 110}}, "not both"),
    ],
)
def test_a_site_that_cannot_work_is_refused(make_ward, changes, message):
    with pytest.raises(InputError, match=message):
        make_ward("magstim", timing={"every_s": None}, **changes)


def test_a_trigger_box_has_a_lasting_name_and_one_bed(home):
    box = {"trigger": {"port": "/dev/ttyUSB0", "box": "triggerbox"}}
    with pytest.raises(InputError, match=r"trigger\.port must be a name in /dev/serial/by-id"):
        load_site(write_site(home, bed_table("magstim", mode="patient", stimulator=box)))
    other = {"patient": "P-2", "stimulator": {"port": "/dev/ttyUSB0"}, "amplifier": {"stream": "b"}}
    beds = bed_table("magstim", stimulator=box), bed_table("stimjim", **other)
    with pytest.raises(InputError, match="two beds have stimulator"):
        load_site(write_site(home, *beds))
