"""All that stops a bed, and the record that it leaves. Nothing resumes by itself."""

import json
import shutil
import sqlite3
import threading
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest
import sqlalchemy as sa

from monitor.core.diary import Attack, Diary
from monitor.core.errors import DaemonError, InputError
from monitor.store.archive import ArchiveWriter
from monitor.store.diaries import TYPED, add_to_diary


class Killed(BaseException):
    pass


def kill():
    raise Killed


def log_attack(ward):
    now = ward.clock.now()
    with ward.store.writing() as connection:
        add_to_diary(connection, ward.plan.patient, Diary((Attack(now, now),)), TYPED, now)


def assert_stopped(ward, cause, pulses):
    assert ward.causes() == ward.causes("block.aborted") == [cause]
    assert not ward.emulator.live
    assert not ward.bed.status()["armed"]
    assert len(ward.outputs) == pulses
    assert "disarmed" in ward.column("audit", "action")
    assert set(ward.column("planned_blocks", "outcome")[1:]) <= {"missed"}


@pytest.mark.parametrize(
    ("trouble", "cause", "pulses", "words"),
    [
        ("lost", "eeg", 3, "lost"),
        ("silent", "eeg", 4, "absent or late"),
        ("flat", "eeg", 4, "flat"),
        ("nan", "eeg", 4, "flat"),
        ("late", "eeg", 3, "gap"),
        ("future", "eeg", 3, "gap"),
        ("unseen", "no_artifact", 6, "3 of the last 6 pulses left no artifact"),
        ("discharges", "discharges", 4, "activity in LA4"),
    ],
)
def test_trouble_in_the_eeg(make_ward, trouble, cause, pulses, words):
    ward = make_ward()
    ward.after_pulses(3, lambda: setattr(ward.amplifier, "trouble", trouble))
    ward.arm()
    ward.run(30)
    ward.amplifier.trouble = None
    ward.run(150)
    assert_stopped(ward, cause, pulses)
    assert words in ward.bed.status()["reason"]


@pytest.mark.parametrize("trouble", ["lost", "silent", "flat", "late", "future"])
def test_bad_eeg_refuses_arming(make_ward, trouble):
    ward = make_ward()
    ward.amplifier.trouble = trouble
    with pytest.raises(DaemonError, match=r"Not armed.*(EEG|stream)"):
        ward.arm()
    assert ward.column("audit", "action") == ["started", "refused"]


def test_replayed_eeg_cannot_watch_a_patient(make_ward):
    ward = make_ward(mode="patient")
    with pytest.raises(DaemonError, match="replayed or simulated"):
        ward.arm()
    ward.amplifier.is_live = True
    assert ward.arm()["armed"]


@pytest.mark.parametrize(("seconds", "causes"), [(5, []), (15, ["eeg"])])
def test_a_hiccup_between_blocks_is_borne(make_ward, seconds, causes):
    ward = make_ward()
    ward.arm()
    ward.run(20)
    ward.amplifier.trouble = "silent"
    ward.run(seconds)
    ward.amplifier.trouble = None
    ward.run(60)
    assert (ward.causes(), len(ward.outputs)) == (causes, 10 if causes else 20)


def test_discharges_after_the_last_pulse_and_before_the_first(make_ward):
    ward = make_ward()
    ward.after_pulses(10, lambda: setattr(ward.amplifier, "trouble", "discharges"), delay_s=0.1)
    ward.arm()
    ward.run(30)
    assert ward.causes() == ["discharges"]
    ward.amplifier.trouble = None
    ward.arm()
    ward.run(45)
    ward.amplifier.trouble = "discharges"
    ward.run(45)
    assert (ward.causes(), len(ward.outputs)) == (["discharges"] * 2, 20)


def rhythm(microvolts, channel=3):
    def add(data, times_s):
        data[:, channel] += microvolts * np.sin(2 * np.pi * 5 * times_s)
        return data, times_s

    return add


def test_a_short_discharge_between_blocks_stops_the_next(make_ward):
    ward = make_ward()
    ward.arm()
    ward.run(25)
    ward.amplifier.spoil = rhythm(100)
    ward.run(3)
    ward.amplifier.spoil = None
    ward.run(100)
    assert (ward.causes(), len(ward.outputs)) == (["discharges"], 10)


def test_arming_during_a_discharge_does_not_make_it_the_usual(make_ward):
    ward = make_ward()
    ward.amplifier.spoil = rhythm(300)  # With nothing to compare it with, its size tells.
    ward.arm()
    ward.run(30)
    assert (ward.causes(), ward.outputs) == (["discharges"], [])
    ward.amplifier.spoil = None
    ward.after_pulses(3, lambda: setattr(ward.amplifier, "spoil", rhythm(100)))
    for _ in range(3):
        ward.arm()
        ward.run(30)
    assert (ward.causes(), len(ward.outputs)) == (["discharges"] * 4, 4)


def test_a_discharge_is_seen_through_dropouts_and_in_late_eeg(make_ward):
    def holes(data, times_s):
        data, _ = rhythm(100)(data, times_s)
        data[times_s % 0.5 < 0.004, 3] = np.nan
        return data, times_s

    ward = make_ward(stops={"eeg_age_s": 3})
    ward.amplifier.latency_s = 2.2
    ward.after_pulses(10, lambda: setattr(ward.amplifier, "spoil", holes), delay_s=2.4)
    ward.arm()
    ward.run(30)
    assert_stopped(ward, "discharges", 10)


def test_a_channel_that_comes_to_life_is_no_discharge(make_ward):
    ward = make_ward()
    ward.amplifier.spoil = lambda data, times_s: (data * [1, 1, 1, np.nan, 1, 1], times_s)
    ward.after_pulses(3, lambda: setattr(ward.amplifier, "spoil", rhythm(30)))
    ward.arm()
    ward.run(100)
    assert (ward.causes(), len(ward.outputs)) == ([], 20)


@pytest.mark.parametrize(
    ("spoil", "pulses", "words"),
    [
        (lambda data, t: (data * [1, 0, 0, 1, 1, 1], t), 4, "flat in many channels"),
        (lambda data, t: (data[t % 0.4 > 0.04], t[t % 0.4 > 0.04]), 4, "Samples are being lost"),
    ],
)
def test_eeg_that_is_partly_gone(make_ward, spoil, pulses, words):
    ward = make_ward()
    ward.after_pulses(3, lambda: setattr(ward.amplifier, "spoil", spoil))
    ward.arm()
    ward.run(30)
    assert_stopped(ward, "eeg", pulses)
    assert words in ward.bed.status()["reason"]


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3])
def test_eeg_in_a_wrong_unit_allows_no_pulse(make_ward, factor):
    ward = make_ward()
    ward.amplifier.spoil = lambda data, times_s: (data * factor, times_s)
    ward.arm()
    ward.run(30)
    assert_stopped(ward, "eeg", 0)


def test_eeg_that_shrinks_a_thousandfold_allows_no_further_block(make_ward):
    ward = make_ward()
    ward.arm()
    ward.run(55)
    ward.amplifier.spoil = lambda data, times_s: (data / 1000, times_s)
    ward.run(30)
    assert (ward.causes(), len(ward.outputs)) == (["eeg"], 10)


def test_channels_that_died_are_still_missed_at_the_next_arming(make_ward):
    ward = make_ward()
    ward.arm()
    ward.run(20)
    ward.amplifier.spoil = lambda data, times_s: (data * [1, 0, 0, 0, 0, 0], times_s)
    ward.run(15)
    ward.arm()
    ward.run(20)
    assert (ward.causes(), len(ward.outputs)) == (["eeg", "eeg"], 10)


def test_noise_at_arming_does_not_hide_a_discharge(make_ward):
    ward, rng = make_ward(), np.random.default_rng(0)
    ward.amplifier.spoil = lambda d, t: (d + rng.normal(0, 250, d.shape) * (t < 1.6)[:, None], t)
    ward.after_pulses(3, lambda: setattr(ward.amplifier, "trouble", "discharges"))
    ward.arm()
    ward.run(30)
    assert_stopped(ward, "discharges", 4)


def test_discharge_in_eeg_that_comes_late_and_all_at_once(make_ward):
    ward = make_ward()
    ward.arm()
    ward.run(40)
    end_s = ward.clock.true_s + 2.5
    ward.amplifier.spoil = lambda d, t: (d + (300 * np.sin(31 * t) * (t < end_s))[:, None], t)
    ward.clock.sleep(3.9)
    ward.run(30)
    assert (ward.causes(), len(ward.outputs)) == (["discharges"], 10)


def test_pulses_that_are_seen_only_now_and_then(make_ward):
    ward = make_ward("pulsepal")
    ward.clock.meddle = lambda: setattr(
        ward.amplifier, "trouble", "unseen" * (len(ward.outputs) % 3 != 1)
    )
    ward.arm()
    ward.run(30)
    assert_stopped(ward, "no_artifact", 9)


def test_flashes_that_leave_no_trigger(make_ward):
    ward = make_ward("lamp")
    ward.amplifier.trouble = "unseen"
    ward.arm()
    ward.run(100)
    assert_stopped(ward, "no_artifact", 5)


def test_recent_attack(make_ward):
    ward = make_ward()
    ward.after_pulses(3, lambda: log_attack(ward))
    ward.arm()
    ward.run(100)
    assert_stopped(ward, "attack", 3)
    with pytest.raises(DaemonError, match=r"stops\.attack_hours"):
        ward.arm()
    ward.clock.sleep(4 * 3600)
    assert ward.arm()["armed"]


def test_full_disk(make_ward, monkeypatch):
    ward, usage = make_ward(), shutil.disk_usage(".")._replace(free=150_000_000)
    ward.after_pulses(3, lambda: monkeypatch.setattr(shutil, "disk_usage", lambda path: usage))
    ward.arm()
    ward.run(100)
    assert_stopped(ward, "storage", 3)


def test_raw_file_that_cannot_be_written(make_ward, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    ward = make_ward()
    ward.after_pulses(3, lambda: monkeypatch.setattr(ArchiveWriter, "append", full))
    ward.arm()
    ward.run(100)
    assert_stopped(ward, "storage", 3)


def test_no_pulse_without_its_ledger_entry_and_the_record_follows_later(make_ward):
    def read_only(connection):
        connection.exec_driver_sql(f"PRAGMA query_only = {len(broken)}")

    ward, broken = make_ward(), []
    sa.event.listen(ward.store._engine, "begin", read_only)
    ward.after_pulses(3, lambda: broken.append(True), delay_s=0)
    ward.arm()
    ward.run(100)
    assert (len(ward.outputs), ward.emulator.live, ward.causes()) == (3, False, [])
    assert "Records wait in memory" in ward.bed.status()["warning"]
    with pytest.raises(DaemonError, match="A write failed"):
        answer = ward.bed.arm("Kim", 1, [])
        ward.run(30)
        answer.result(0)
    broken.clear()
    ward.run(100)
    assert_stopped(ward, "storage", 3)
    assert ward.column("pulses", "outcome") == ["confirmed"] * 3
    assert "refused" in ward.column("audit", "action")


def test_a_fault_in_the_program_stops_too(make_ward):
    ward = make_ward()
    ward.after_pulses(3, lambda: 1 / 0)
    ward.arm()
    ward.run(100)
    assert_stopped(ward, "crash", 3)


@pytest.mark.parametrize("delay_s", [0.3, 0.8, 0.99, 1.009])
@pytest.mark.parametrize("event", ["forward", "back", "sleep"])
def test_clock_jump_or_sleep_within_a_block(make_ward, event, delay_s):
    ward = make_ward()
    name, seconds = {"forward": ("error_s", 600), "back": ("error_s", -600)}.get(
        event, ("true_s", 600)
    )
    ward.after_pulses(
        3, lambda: setattr(ward.clock, name, getattr(ward.clock, name) + seconds), delay_s
    )
    ward.arm()
    ward.run(1000, step_s=5)
    assert not ward.bed.status()["armed"]
    # Setting the wall clock does not make the pulse that is already due unsafe.
    assert len(ward.outputs) == 3 if event == "sleep" else len(ward.outputs) <= 4


def test_arming_ends_on_time_and_a_renewal_keeps_the_rhythm(make_ward):
    ward = make_ward()
    ward.arm(hours=130 / 3600)  # The block at 120 s would not finish.
    ward.after_pulses(13, lambda: ward.bed.arm("Lee", 130 / 3600, []))
    ward.run(400)
    assert [round(output.at_s - ward.outputs[0].at_s) for output in ward.outputs[::10]] == [
        0,
        60,
        120,
        180,
    ]
    assert ward.column("planned_blocks", "outcome") == ["recorded"] * 4
    assert ward.causes() == ["expired"]
    assert ("renewed", "Lee") in [(row["action"], row["operator"]) for row in ward.rows("audit")]


@pytest.mark.parametrize("hours", [0, -1, 25, float("nan"), float("inf")])
def test_arming_needs_a_bounded_time(make_ward, hours):
    with pytest.raises(InputError, match="max_armed_hours, 24"):
        make_ward().arm(hours)


def test_a_disarm_cancels_an_arm_that_waits(make_ward):
    ward = make_ward()
    answer = ward.bed.arm("Kim", 1, [])
    ward.bed.disarm("Lee")
    ward.run(100)
    with pytest.raises(DaemonError, match="Disarmed by Lee"):
        answer.result(0)
    assert ward.outputs == []


def test_disarm_and_arm_at_once_never_resume_a_block(make_ward):
    ward = make_ward()
    ward.after_pulses(3, lambda: (ward.bed.disarm("Lee"), ward.bed.arm("Kim", 1, [])))
    ward.arm()
    ward.run(30)
    assert ward.column("planned_blocks", "outcome")[0] == "aborted"
    assert ward.column("pulses", "planned_block").count(1) == 3


def test_disarm_from_another_thread_waits_for_a_command_that_is_going_out(make_ward):
    ward, order = make_ward(), []
    fire = ward.rig.stimulator.fire
    other = threading.Thread(target=lambda: (ward.bed.disarm("Lee"), order.append("disarmed")))

    def slow_fire():
        other.start()
        other.join(0.05)
        fire()
        order.append("fired")

    ward.rig.stimulator.fire = slow_fire
    ward.after_pulses(1, other.join, delay_s=0.05)
    ward.arm()
    ward.run(30)
    assert order == ["fired", "disarmed"]


@pytest.mark.parametrize("kind", ["magventure", "pulsepal"])
def test_after_a_kill_it_is_disarmed_and_every_block_is_accounted_for(make_ward, kind):
    ward = make_ward(kind)
    ward.after_pulses(13, kill, delay_s=0)
    ward.arm(hours=0.1)
    with pytest.raises(Killed):
        ward.run(100)
    ward.bed._block.writer.close()  # As the system would.
    assert ward.emulator.live
    ward.clock.sleep(130)
    ward.restart()
    assert not ward.emulator.live
    ward.run(600)
    assert len(ward.outputs) == ward.bed.status()["pulses_24h"] == 13
    assert ward.column("pulses", "outcome")[-1] == "unconfirmed"
    assert ward.causes() == ["crash"]
    blocks = [(row["outcome"], (row["reason"] or "")[:18]) for row in ward.rows("planned_blocks")]
    assert blocks == [
        ("recorded", ""),
        ("aborted", "The daemon ended w"),
        *[("missed", "The daemon was not")] * 2,
        *[("missed", "Not armed since: T")] * 2,
    ]


@pytest.mark.parametrize("trick", ["none", "restart", "clock forward", "reboot", "both"])
def test_daily_limit_refuses_whole_blocks_and_cannot_be_dodged(make_ward, trick):
    ward = make_ward(limits={"max_pulses_per_24h": 25})
    ward.arm()
    ward.run(200)
    assert (len(ward.outputs), ward.causes()) == (20, ["limit"])
    assert ward.column("planned_blocks", "outcome") == ["recorded"] * 2 + ["missed"] * 2
    ward.clock.sleep(23.5 * 3600)
    ward.clock.error_s += 2 * 86400 * (trick == "clock forward")
    if trick in ("reboot", "both"):
        ward.clock.boot, ward.clock.boot_s = "second", ward.clock.true_s - 60
        ward.restart()
        ward.clock.error_s += 2 * 86400 * (trick == "both")
    if trick != "none":
        ward.restart()
    with pytest.raises(DaemonError, match="20 were given in the last 24 hours"):
        ward.arm()
    ward.clock.sleep(3600)
    assert ward.arm()["armed"]


@pytest.mark.parametrize("error_days", [-2, 2])
def test_daily_limit_holds_when_the_clock_is_corrected_before_a_reboot(make_ward, error_days):
    ward = make_ward()
    ward.clock.error_s, ward.clock.boot = 86400 * error_days, "wrong"
    ward.restart()
    ward.arm()
    ward.run(30)
    ward.clock.error_s = 0
    ward.run(1)
    ward.clock.boot, ward.clock.boot_s = "second", ward.clock.true_s
    ward.restart()
    assert ward.bed.status()["pulses_24h"] == 10


def test_pulses_dated_in_the_future_do_not_block_for_ever(make_ward):
    ward = make_ward()
    ward.clock.error_s = timedelta(days=400).total_seconds()
    ward.arm()
    ward.run(30)
    ward.clock.error_s, ward.clock.boot, ward.clock.boot_s = 0, "second", ward.clock.true_s
    ward.restart()
    assert ward.bed.status()["pulses_24h"] == 10
    ward.clock.sleep(86500)
    assert ward.bed.status()["pulses_24h"] == 0


def test_arming_records_the_settings_and_the_audit_log_stands(make_ward):
    ward = make_ward()
    ward.arm()
    settings = json.loads(*ward.column("armings", "settings"))
    assert (settings["limits"]["max_current_ma"], settings["dose"]["current_ma"]) == (2, [2])
    with (
        closing(sqlite3.connect(ward.store.path)) as connection,
        pytest.raises(sqlite3.IntegrityError, match="never rewritten"),
    ):
        connection.execute("UPDATE audit SET operator = 'nobody'")


def test_a_bed_must_agree_with_the_stored_patient(make_ward):
    ward = make_ward()
    ward.plan.patient.__dict__["simulated"] = False
    with pytest.raises(InputError, match="as a simulated patient in Europe/Berlin"):
        ward.restart()


def test_changed_settings_cannot_be_armed_with(make_ward, home):
    ward = make_ward()
    ward.arm()
    (home / "site.toml").write_text("# Lower limits.")
    assert "Restart the daemon" in ward.bed.status()["warning"]
    with pytest.raises(InputError, match=r"Not renewed.*site\.toml has changed"):
        ward.arm()


def test_missed_blocks_follow_the_timing_that_planned_them(make_ward):
    ward = make_ward(timing={"every_s": 600, "quiet": [["01:00", "02:00"]]})
    ward.arm()
    ward.run(30)
    later = make_ward(start=ward.clock.start + timedelta(hours=2))
    assert later.column("planned_blocks", "outcome") == ["recorded"] + ["missed"] * 5


def test_waiting_carries_no_pulse_into_the_quiet_hours(make_ward):
    dose = {"polarities": ["clockwise", "anticlockwise"]}
    ward = make_ward(
        "magstim", dose=dose, stimulus={"count": 4}, timing={"quiet": [["12:01", "13:00"]]}
    )
    ward.when(lambda: ward.clock.true_s > 100, lambda: ward.bed.confirm("Kim", ward.bed.question))
    ward.arm()
    ward.run(200)
    assert_stopped(ward, "limit", 2)
