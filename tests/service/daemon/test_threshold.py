"""The motor threshold: its search, and the doses that are shares of it."""

import json
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from io import StringIO

import numpy as np
import pytest

from monitor.core.diary import Attack, Diary
from monitor.core.errors import DaemonError, InputError
from monitor.recordings.formats.readers import open_recording
from monitor.service.care import backups
from monitor.service.daemon import control
from monitor.service.daemon.findings import new_threshold
from monitor.service.daemon.main import Daemon
from monitor.simulation.scalp import THRESHOLD_PERCENT
from monitor.store.database import Store
from monitor.store.diaries import TYPED, add_to_diary
from monitor.store.profile import Finding
from tests.ward import bed_table, write_site

SHARES = {"output_percent": None, "threshold_percent": [90, 110]}
ROOM = {"max_pulses_per_block": 120, "max_output_percent": 60}


@pytest.fixture
def ward(make_ward):
    ward = make_ward("magventure", scalp=True, dose=SHARES, limits=ROOM)
    ward.clock.true_s = 15  # Soon the patient tenses the muscle.
    return ward


def search(ward, start=35, most=None):
    return ward.do("threshold-search", start=start, most=most)


def intensities(ward):
    return [output.intensity for output in ward.outputs]


def spoil_muscle(ward, change):
    def spoil(data, times_s):
        data[:, -1] = change(data[:, -1])
        return data, times_s

    ward.amplifier.spoil = spoil


def test_a_search_finds_the_threshold_and_the_next_block_uses_it(ward):
    task = search(ward)
    (found,) = ward.found("motor_threshold")
    percent = found.data["percent"]
    assert abs(percent - THRESHOLD_PERCENT) <= 2
    assert (found.name, found.data["machine"]) == ("vertex", "magventure biphasic normal")
    assert task["found"] == found.data
    assert list(dict.fromkeys(intensities(ward)))[:4] == [35, 40, 45, 44]
    assert ward.column("pulses", "output_percent") == intensities(ward)
    assert not ward.bed.status()["armed"]
    assert not ward.emulator.live
    (block,) = ward.rows("planned_blocks")
    assert (block["schedule"], block["outcome"]) == ("threshold-search", "measured")
    assert block["archive"].startswith("raw-setup/")
    recording = open_recording(ward.site.home / block["archive"])
    assert "FDI" in [signal.label for signal in recording.signals]
    marked = [each.label for each in recording.markers if "tms" in each.label]
    assert [int(label.split()[-2]) for label in marked] == intensities(ward)

    ward.outputs.clear()
    ward.arm()
    ward.run(1)
    assert intensities(ward) == [round(0.9 * percent)] * 5 + [round(1.1 * percent)] * 5


def test_it_ends_without_a_threshold_at_the_highest_intensity(ward):
    task = search(ward, start=20, most=28)
    assert list(dict.fromkeys(intensities(ward))) == [20, 25, 28]
    assert "even 28 %" in task["ending"]
    assert (task["found"], ward.found("motor_threshold")) == (None, [])
    assert ward.column("planned_blocks", "outcome") == ["rejected"]


def test_a_search_that_runs_out_of_pulses_stores_no_half_result(make_ward):
    ward = make_ward("magventure", scalp=True, limits={"max_pulses_per_block": 12})
    ward.clock.true_s = 15
    assert "limit of 12 pulses" in search(ward, start=50)["ending"]
    assert (len(ward.outputs), ward.found("motor_threshold")) == (12, [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda emg: 0 * emg, "flat, missing or clipped"),
        (lambda emg: np.nan * emg, "flat, missing or clipped"),
        (lambda emg: emg / 1000, "flat, missing or clipped"),  # In millivolts.
        (lambda emg: np.random.default_rng(len(emg)).normal(0, 2, len(emg)), "no contraction"),
        (lambda emg: np.random.default_rng(len(emg)).normal(0, 90, len(emg)), "stayed above"),
    ],
)
def test_a_channel_that_shows_no_muscle_gets_no_pulse(ward, change, message):
    spoil_muscle(ward, change)
    assert message in search(ward)["ending"]
    assert (ward.outputs, ward.causes()) == ([], ["emg"])


def test_a_lead_that_dies_on_the_way_never_drives_it_up(ward):
    ward.after_pulses(5, lambda: spoil_muscle(ward, lambda emg: 0 * emg), 0.2)
    search(ward)
    assert (intensities(ward), ward.causes()) == ([35] * 5, ["emg"])


def test_pulses_that_leave_no_artifact_never_drive_it_up(make_ward):
    ward = make_ward("magstim", scalp=True)  # It does not tell whether it has fired.
    ward.clock.true_s = 15
    ward.after_pulses(4, lambda: ward.emulator.inject("dud"))
    search(ward)
    assert set(ward.column("pulses", "output_percent")) == {35}
    assert ward.causes() == ["no_artifact"]


def test_a_trial_with_activity_just_before_the_pulse_does_not_count(ward):
    def twitch(data, times_s):
        since_s = times_s - (ward.outputs[-1].at_s if ward.outputs else -9)
        data[:, -1] += 200 * np.sin(500 * times_s) * ((since_s > 1.0) & (since_s < 1.3))
        return data, times_s

    ward.amplifier.spoil = twitch
    task = search(ward)
    assert sum("not counted, since the muscle was tense" in line for line in task["lines"]) == 5
    assert (set(intensities(ward)), ward.causes()) == ({35}, ["emg"])


def test_a_search_is_refused_without_a_muscle_past_the_limit_or_on_a_busy_bed(make_ward):
    ward = make_ward("magventure")
    with pytest.raises(InputError, match="No channel is named as a muscle"):
        search(ward)
    with pytest.raises(InputError, match="max_output_percent, 50; got 35 and 51"):
        search(ward, most=51)
    ward.arm()
    with pytest.raises(InputError, match="busy"):
        search(ward)
    assert ward.outputs == []
    with pytest.raises(InputError, match="gives no TMS"):
        search(make_ward("stimjim"))


def test_arming_cannot_prolong_a_search(ward):
    ward.arm(task={"name": "threshold-search", "start": 35, "most": None})
    with pytest.raises(InputError, match="busy"):
        ward.arm()


def test_the_operator_is_shown_the_real_dose_and_the_markers_state_it(make_ward):
    ward = make_ward("magstim", dose=SHARES)
    assert "90, 110 % of the motor threshold" in ward.bed.status()["dose"]
    ward.set_threshold(45)
    (step,) = ward.ask([])["question"]
    assert step.startswith("40, 49 % of the stimulator's output is right: 90, 110 % of the motor")
    assert ward.arm()["dose"].startswith("40 %; 49 %")
    ward.run(1)
    assert intensities(ward) == [40] * 5 + [49] * 5
    recording = open_recording(ward.site.home / ward.column("planned_blocks", "archive")[0])
    assert recording.markers[-1].label.endswith("tms 49 %")
    assert json.loads(ward.column("armings", "settings")[0])["given"] == recording.stimulation.dose


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda found: replace(found, kind="other"), "no motor threshold at vertex on magstim 200"),
        (lambda found: replace(found, name="left M1"), "only at left M1"),
        (lambda found: replace(found, data=found.data | {"machine": "ttl"}), "only at vertex on"),
        (lambda found: replace(found, time=found.time - timedelta(7.1)), "threshold_days allows 7"),
        (lambda found: replace(found, time=found.time + timedelta(1)), "in the future"),
        (lambda found: replace(found, data=found.data | {"percent": 47}), "allows 50, and this ne"),
    ],
)
def test_arming_refuses_a_threshold_that_does_not_fit(make_ward, change, message):
    ward = make_ward("magstim", dose=SHARES)
    ward.add(change(new_threshold(ward.plan, ward.clock.now(), 45)))
    with pytest.raises(DaemonError, match=message):
        ward.arm()
    ward.run(5)
    assert ward.outputs == []


def test_a_new_threshold_voids_the_confirmation_and_stops_an_armed_bed(make_ward):
    ward = make_ward("magstim", dose=SHARES)
    ward.set_threshold(40)
    steps = ward.ask([])["question"]
    ward.set_threshold(45)
    assert ward.ask(steps)["armed"] is False
    ward.arm()
    ward.after_pulses(2, lambda: ward.set_threshold(30))
    ward.run(1)
    assert len(ward.outputs) == 2
    assert "A new motor threshold" in ward.bed.status()["reason"]


def test_a_threshold_that_grows_too_old_stops_the_bed(make_ward):
    ward = make_ward("magstim", dose=SHARES | {"threshold_days": 40 / 86400})
    ward.set_threshold(45)
    ward.arm()
    ward.run(70)
    assert (len(ward.outputs), ward.causes()) == (10, ["limit"])


def test_a_stored_target_is_confirmed_and_names_the_site(make_ward):
    ward = make_ward("magstim", stimulus={"site": "connected"}, dose=SHARES)
    ward.set_threshold(45)  # At the bed's own target.
    place = {"coordinates_mm": [-38.2, 20, 44], "space": "MNI"}
    ward.add(Finding("target", "control", ward.clock.now(), place))
    with pytest.raises(DaemonError, match="stored targets of P-1 are: control"):
        ward.arm()
    ward.add(Finding("target", "connected", ward.clock.now(), place))
    question = "the coil is at the target 'connected': (-38, 20, 44) mm in MNI space"
    assert ward.ask([])["question"][0] == question
    ward.arm()
    ward.run(1)
    recording = open_recording(ward.site.home / ward.column("planned_blocks", "archive")[0])
    assert recording.stimulation.site == "connected"


def test_set_and_list(run, home):
    write_site(home, bed_table("magstim"))
    command = "threshold set --patient p-1 --operator Kim --percent"
    assert "from 1 to 100" in run(command, 101, status=2).err
    assert "in the future" in run(command, 40, "--at", "2190-01-01T10:00", status=2).err
    assert "The site has P-1" in run(command.replace("p-1", "P-2"), 40, status=2).err
    stored = run(command, 44, "--at", "2024-07-01T10:00", "--json").json
    (found,) = run("threshold list --patient P-1 --json").json["thresholds"]
    assert found == stored
    assert found["time"] == "2024-07-01T08:00:00+00:00"
    assert (found["percent"], found["machine"], found["site"]) == (44, "magstim 200", "vertex")
    assert "by hand" in run("threshold list --patient P-1").out
    assert run("export audit --patient P-1").rows[0]["action"] == "threshold set"
    assert "No daemon runs" in run("threshold search --patient P-1 --operator Kim", status=1).err


@contextmanager
def served(ward):
    """Let commands reach the ward's bed, which gets a thread as in the daemon."""
    daemon, ending = Daemon(ward.site, ward.clock), threading.Event()
    daemon._beds.append(ward.bed)

    def tend():
        while not ending.wait(0.01):
            ward.bed.step()

    thread = threading.Thread(target=tend)
    thread.start()
    try:
        with control.serving(ward.site.home, daemon._handle):
            yield
    finally:
        ending.set()
        thread.join()


def test_the_commands_ask_follow_and_report(ward, run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", StringIO("no\nyes\nyes\nyes\n"))
    command = "threshold search --patient P-1 --operator Kim"
    with served(ward):
        assert "from 30 % to at most 60 %" in run(command, status=2).err
        assert ward.outputs == []
        assert "30 %: " in run(command, "--max-percent", 30, status=1).err
        found = run(command, "--start-percent", 43, "--json").json["found"]
        assert (found["operator"], found["muscle"]) == ("Kim", "FDI")
        assert "From amplifier to pulse" in run("latency --patient P-1 --operator Kim").out


def test_a_question_that_is_not_confirmed_ends_the_search(make_ward, run, monkeypatch):
    ward = make_ward(
        "magstim", scalp=True, stimulator={"driver": "ttl", "model": None, "box": "biosemi"}
    )
    ward.clock.meddle = lambda: ward.bed.question and threading.Event().wait(0.01)
    monkeypatch.setattr(sys, "stdin", StringIO("yes\nno\n"))
    with served(ward):
        error = run("threshold search --patient P-1 --operator Kim", status=2).err
    assert "set to 35 %" in error
    assert (len(ward.outputs), ward.causes()) == (6, ["operator"])


def test_a_response_beside_the_window_is_never_taken_for_a_miss(ward):
    def late(data, times_s):
        since_s = times_s - (ward.outputs[-1].at_s if ward.outputs else -9)
        data[:, -1] += 900 * np.sin(600 * since_s) * ((since_s > 0.06) & (since_s < 0.075))
        return data, times_s

    ward.amplifier.spoil = late
    assert "answers outside 0.02 to 0.04 s" in search(ward)["ending"]
    assert (intensities(ward), ward.causes()) == ([35] * 3, ["emg"])


def test_a_lead_that_floats_never_drives_it_up(ward):
    def hum(data, times_s):
        data[:, -1] = 5000 * np.sin(100 * np.pi * times_s) + np.sin(1234 * times_s)
        return data, times_s

    ward.after_pulses(3, lambda: setattr(ward.amplifier, "spoil", hum), 0.2)
    assert "mostly hum" in search(ward)["ending"]
    assert intensities(ward) == [35] * 3


def test_a_lead_that_fails_into_plausible_noise_drives_it_up_by_three_steps_at_most(ward):
    rng = np.random.default_rng(0)
    ward.after_pulses(1, lambda: spoil_muscle(ward, lambda emg: rng.normal(0, 2, len(emg))), 0.2)
    assert "no contraction" in search(ward, start=20)["ending"]
    assert max(intensities(ward)) == 35


def test_a_search_that_ends_without_a_threshold_voids_the_older_one(make_ward):
    ward = make_ward(
        "magventure", scalp=True, dose=SHARES, limits=ROOM | {"max_pulses_per_block": 12}
    )
    ward.set_threshold(54)
    ward.clock.true_s, doses = 15, []
    ward.after_pulses(7, lambda: doses.append(ward.bed.status()["dose"]))
    search(ward, start=50)
    assert doses[0].startswith("a search from 50 to 60 %")
    with pytest.raises(DaemonError, match="void: a later search ended without"):
        ward.arm()
    ward.set_threshold(42)
    assert ward.arm()["armed"]


def test_a_threshold_of_the_other_direction_is_refused(make_ward):
    ward = make_ward("magventure", dose=SHARES | {"polarities": ["clockwise"]})
    found = new_threshold(ward.plan, ward.clock.now(), 40)
    ward.add(replace(found, data=found.data | {"direction": "anticlockwise"}))
    with pytest.raises(DaemonError, match="another direction"):
        ward.arm()


def test_a_confirmation_of_one_dose_renews_no_other(make_ward):
    ward = make_ward("magventure", dose=SHARES)
    ward.set_threshold(30)
    steps = ward.ask([])["question"]
    ward.set_threshold(45)
    until = ward.arm(0.5)["until"]
    with pytest.raises(InputError, match="other than you confirmed"):
        ward.ask(steps)
    assert ward.bed.status()["until"] == until


def test_a_restore_keeps_the_newest_threshold_and_a_recent_attack(make_ward, tmp_path):
    ward = make_ward("magventure", dose=SHARES)
    ward.set_threshold(45)
    backup = backups.back_up(ward.store, tmp_path / "backup", ward.clock.now(), raw=False)
    ward.set_threshold(30)
    with ward.store.writing() as connection:
        now = ward.clock.now()
        add_to_diary(connection, ward.plan.patient, Diary((Attack(now, now),)), TYPED, now)
    ward.store.close()
    backups.restore(ward.site.home, backup.folder, now, pytest.fail)
    ward.store = Store(ward.site.home, prompt=True)
    ward.restart()
    assert [each.data["percent"] for each in ward.found("motor_threshold")] == [45, 30]
    with pytest.raises(DaemonError, match="attack"):
        ward.arm()


def test_the_muscle_is_looked_at_again_after_a_question(make_ward):
    by_hand = {"driver": "ttl", "model": None, "box": "biosemi"}
    ward, asked_s = make_ward("magstim", scalp=True, stimulator=by_hand), []
    ward.clock.true_s = 15

    def lose_the_lead_and_then_confirm():
        if ward.bed.question and not asked_s:
            asked_s.append(ward.clock.true_s)
            spoil_muscle(ward, lambda emg: 0 * emg)
        return asked_s and ward.clock.true_s > asked_s[0] + 2

    ward.when(lose_the_lead_and_then_confirm, lambda: ward.bed.confirm("Kim", ward.bed.question))
    assert "flat, missing or clipped" in search(ward, start=30)["ending"]
    assert "set to 35 %" in ward.column("audit", "detail")[-2]
    assert (ward.column("pulses", "output_percent"), ward.causes()) == ([30] * 6, ["emg"])


def test_a_chin_is_not_taken_for_the_hand(ward):
    ward.amplifier.labels = (*ward.amplifier.labels[:-1], "EMG chin")
    with pytest.raises(InputError, match="'EMG chin' is not named as a muscle of the hand"):
        search(ward)
    ward.run(5)
    assert ward.outputs == []


def test_a_threshold_is_void_after_a_restore_that_lost_the_ledger(make_ward, tmp_path):
    ward, gaps = make_ward("magventure", dose=SHARES), []
    ward.set_threshold(45)
    ward.clock.sleep(60)
    backup = backups.back_up(ward.store, tmp_path / "backup", ward.clock.now(), raw=False)
    ward.set_threshold(30)
    ward.store.close()
    ward.store.path.unlink()
    backups.restore(ward.site.home, backup.folder, ward.clock.now(), gaps.append)
    ward.store = Store(ward.site.home, prompt=True)
    ward.restart()
    assert (len(gaps), [each.data["percent"] for each in ward.found("motor_threshold")]) == (
        1,
        [45],
    )
    with pytest.raises(DaemonError, match="void: the store was restored since"):
        ward.arm()
    ward.clock.sleep(60)
    ward.set_threshold(30)
    assert "restored without its ledger" in ward.ask([])["question"][-1]
    assert ward.arm()["armed"]
