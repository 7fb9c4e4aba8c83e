"""Whole blocks through each driver, judged by what its emulator gave."""

from itertools import pairwise

import mne
import numpy as np
import pytest

from monitor.core.errors import DaemonError
from monitor.recordings.formats.readers import open_recording
from tests.ward import BEDS


def gaps_s(ward):
    return [b.at_s - a.at_s for a, b in pairwise(ward.outputs)]


@pytest.mark.parametrize(
    ("kind", "options", "emulated"),
    [
        *((kind, {}, {}) for kind in BEDS if kind != "lamp"),
        ("magstim", {"model": "bistim"}, {"reports_ready": False}),
        ("magstim", {"model": "rapid"}, {"version": 9, "train_mode": True}),
        ("magstim", {"model": "rapid"}, {"version": 7, "train_mode": True}),
        ("magstim", {"model": "rapid"}, {"version": 6}),
        ("magstim", {}, {"queries_need_control": True, "shows_settling": False}),
        ("magventure", {}, {"amplitude_survives_enabling": False, "latency_s": 0.05}),
        ("magventure", {}, {"mode": "twin", "coil_report_s": 0.3, "malformed_locks": True}),
        ("pulsepal", {"channel": 3}, {}),
        ("stimjim", {"channel": 1}, {"boot": True}),
        ("ttl", {"box": "cpod"}, {}),
        ("ttl", {"box": "biosemi"}, {}),
        ("ttl", {}, {"lines": 1, "echo": True}),
    ],
)
def test_each_driver_gives_a_whole_block(make_ward, kind, options, emulated):
    slow = {"interval_s": 4.1} if options.get("model") == "bistim" else {}
    ward = make_ward(kind, stimulator=options, emulated=emulated, stimulus=slow)
    ward.run(100)
    assert ward.outputs == []
    assert not ward.emulator.live
    ward.arm()
    ward.run(55)
    wanted = {"ttl": [1] * 10, "pulsepal": [2] * 10, "stimjim": [2] * 10}.get(kind)
    assert [o.intensity for o in ward.outputs] == pytest.approx(wanted or [48] * 5 + [50] * 5, 1e-3)
    for output in ward.outputs:
        assert [us for _, us in output.phases] in ([], [100, 100])
        assert sum(level * us for level, us in output.phases) == pytest.approx(0, abs=0.04)
    assert not ward.emulator.live
    reports = kind in ("magventure", "stimjim")
    assert ward.column("pulses", "outcome") == ["confirmed" if reports else "sent"] * 10
    assert max(ward.column("pulses", "late_ms")) < 0.1
    ward.worker.work()
    assert ward.column("planned_blocks", "outcome") == ["measured"]
    assert ward.column("blocks", "n_pulses") == [10]


FAULTS = ("silence", "deaf", "partial", "checksum", "unplug")


@pytest.mark.parametrize(
    ("kind", "options", "fault"),
    [
        *(
            (kind, {}, f)
            for kind in ("magstim", "magventure", "pulsepal", "stimjim")
            for f in FAULTS
        ),
        *(("ttl", {"box": "cpod"}, fault) for fault in FAULTS),
        ("ttl", {}, "unplug"),
        ("magstim", {}, "error"),
        ("magstim", {}, "panel"),
        ("magventure", {}, "panel"),
    ],
)
def test_a_device_fault_stops_before_the_next_pulse(make_ward, kind, options, fault):
    ward = make_ward(kind, stimulator=options)
    ward.after_pulses(3, lambda: ward.emulator.inject(fault))
    ward.arm()
    ward.run(30)
    assert ward.causes() == ward.causes("block.aborted") == ["device"]
    assert ward.causes("device.fault")
    if fault in ("deaf", "unplug") and kind != "ttl":
        assert "switch it off" in ward.bed.status()["warning"]
    else:
        assert not ward.emulator.live
    ward.emulator.mend()
    ward.run(120)
    assert not ward.emulator.live  # It is told again, once it can hear.
    assert ward.bed.status()["device_is_safe"]
    assert len(ward.outputs) == 3
    assert ward.column("planned_blocks", "outcome") == ["aborted", "missed", "missed"]
    ward.arm()
    ward.run(30)
    assert len(ward.outputs) == 13


@pytest.mark.parametrize("kind", ["magstim", "magventure", "pulsepal", "stimjim"])
def test_an_unanswered_pulse_counts_and_is_not_repeated(make_ward, kind):
    ward = make_ward(kind)
    fire = ward.rig.stimulator.fire
    ward.rig.stimulator.fire = lambda: (ward.emulator.inject("silence"), fire())
    ward.arm()
    ward.run(100)
    assert len(ward.outputs) == ward.bed.status()["pulses_24h"] == 1
    assert ward.column("pulses", "outcome") == ["unconfirmed"]


@pytest.mark.parametrize(
    ("kind", "fault", "cause", "booked"),
    [
        ("magstim", "dud", "no_artifact", 6),
        ("pulsepal", "dud", "no_artifact", 6),
        ("ttl", "deaf", "no_artifact", 6),
        ("stimjim", "dud", "device", 4),
        ("magventure", "dud", "device", 4),
        ("magventure", "hot_coil", "hot_coil", 3),
        ("magstim", "hot_coil", "device", 3),
    ],
)
def test_a_device_that_gives_nothing_or_runs_hot(make_ward, kind, fault, cause, booked):
    ward = make_ward(kind)
    ward.after_pulses(3, lambda: ward.emulator.inject(fault))
    ward.arm()
    ward.run(100)
    assert (ward.causes(), len(ward.rows("pulses")), len(ward.outputs)) == ([cause], booked, 3)
    assert fault != "hot_coil" or "42 °C" in ward.bed.status()["reason"]


def test_a_pulse_from_the_coils_button_stops_the_block(make_ward):
    ward = make_ward("magventure")
    ward.after_pulses(2, lambda: ward.emulator.inject("button"))
    ward.arm()
    ward.run(30)
    assert len(ward.outputs) == 3
    assert "not asked for" in ward.bed.status()["reason"]


def test_a_lapse_of_remote_control_is_noticed_though_the_magstim_stays_armed(make_ward):
    ward = make_ward("magstim", emulated={"lapse_disarms": False}, stops={"eeg_age_s": 5})
    ward.after_pulses(2, lambda: ward.clock.sleep(2.5))
    ward.arm()
    ward.run(30)
    assert len(ward.outputs) == 2
    assert "may have lapsed" in ward.bed.status()["reason"]


def test_jitter_is_seeded_and_a_late_pulse_delays_the_rest(make_ward):
    ward = make_ward(stimulus={"jitter_s": 0.3})
    ward.arm()
    ward.run(30)
    shots = ward.plan.sequence.shots(*ward.column("planned_blocks", "seed"))
    assert gaps_s(ward) == pytest.approx([shot.gap_s for shot in shots[1:]], abs=1e-3)
    assert np.ptp(gaps_s(ward)) > 0.1
    ward.outputs.clear()
    ward.after_pulses(2, lambda: ward.clock.sleep(0.9), delay_s=0.65)
    ward.run(60)
    shots = ward.plan.sequence.shots(ward.column("planned_blocks", "seed")[1])
    extra_s = np.array(gaps_s(ward)) - [shot.gap_s for shot in shots[1:]]
    assert extra_s[1] > 0.2
    assert np.delete(extra_s, 1) == pytest.approx(0, abs=1e-3)


BAUER = {"output_percent": [48, 50], "polarities": ["clockwise", "anticlockwise"], "sham_count": 8}


def test_polarities_and_sham_with_an_operator(make_ward):
    ward = make_ward(
        "magstim",
        stimulator={"sham_coil": True},
        dose=BAUER,
        stimulus={"count": 20},
        timing={"every_s": None},
    )
    first = ward.bed.arm("Kim", 1, [])
    ward.bed.step()
    assert first.result(0) == {
        "armed": False,
        "question": ["the active coil is in place", "the coil is turned for clockwise current"],
    }
    asked = []

    def operator():
        if ward.bed.question and (not asked or asked[-1][0] != ward.bed.question):
            asked.append((ward.bed.question, len(ward.outputs), ward.emulator.live))
            ward.bed.confirm("Kim", ["something else"])
        if asked and ward.bed.question and ward.clock.true_s > ward.outputs[-1].at_s + 30:
            ward.bed.confirm("Kim", ward.bed.question)

    ward.clock.meddle = operator
    ward.arm()
    ward.run(200)
    assert [(steps[-1], count, live) for steps, count, live in asked] == [
        ("the coil is turned for anticlockwise current", 10, False),
        ("the sham coil is in place", 20, False),
    ]
    assert [index for index, gap_s in enumerate(gaps_s(ward)) if gap_s > 30] == [9, 19]
    assert ward.column("audit", "action").count("confirmed") == 3
    assert ward.causes() == ["expired"]  # Its one block is given.
    ward.worker.work()
    assert ward.column("series", "condition") == ["active", "sham"]
    assert ward.column("blocks", "n_pulses") == [20, 8]
    assert '"compensated": true' in ward.column("series", "definition")[0]


def test_an_unanswered_question_stops_the_block(make_ward, home, run):
    home.mkdir(mode=0o700)
    hasty = run("show tms-probe").out.replace("pause_s = 300", "pause_s = 50")
    (home / "hasty.toml").write_text(hasty, "utf-8")
    dose = BAUER | {"sham_count": 0}
    ward = make_ward("magstim", schedule="hasty.toml", dose=dose, stimulus={"count": 4})
    ward.arm()
    ward.run(70)
    assert (len(ward.outputs), ward.causes()) == (2, ["unanswered"])
    assert "Nobody confirmed within 30 s" in ward.bed.status()["reason"]


def test_magventure_turns_the_current_itself(make_ward):
    ward = make_ward("magventure", dose=BAUER | {"sham_count": 0}, stimulus={"count": 4})
    ward.arm()
    ward.run(30)
    given = [(output.intensity, output.reverse) for output in ward.outputs]
    assert given == [(48, False), (50, False), (48, True), (50, True)]


def test_an_r30_that_cannot_reverse_is_refused_before_any_pulse(make_ward):
    dose, emulated = BAUER | {"sham_count": 0}, {"model": "r30"}
    ward = make_ward("magventure", dose=dose, stimulus={"count": 4}, emulated=emulated)
    with pytest.raises(DaemonError, match="plain R30"):
        ward.arm()
    ward.run(30)
    assert ward.outputs == []


def test_trains_of_flashes(make_ward):
    ward = make_ward("lamp", stimulus={"count": 2, "jitter_s": 0})
    ward.arm()
    ward.run(40)
    assert gaps_s(ward) == pytest.approx([1 / 6] * 29 + [12 - 29 / 6] + [1 / 6] * 29, abs=1e-3)
    ward.worker.work()
    assert ward.column("blocks", "n_pulses") == [60]


def test_disarm_within_a_train_withholds_the_rest(make_ward):
    ward = make_ward("lamp")
    ward.after_pulses(4, lambda: ward.bed.disarm("Kim"), delay_s=0.16)
    ward.arm()
    ward.run(40)
    assert len(ward.outputs) == ward.bed.status()["pulses_24h"] == 4
    assert ward.column("pulses", "outcome") == ["sent"] * 4 + ["withheld"] * 26


def test_rest_needs_no_stimulator(make_ward):
    changes = {"stimulator": None, "limits": None, "target": None}
    ward = make_ward(schedule="rest", stimulus={"count": 12, "interval_s": 2}, **changes)
    ward.amplifier.trouble = "discharges"  # With no pulse to withhold, the record matters more.
    ward.arm()
    ward.run(40)
    ward.worker.work()
    assert ward.column("planned_blocks", "outcome") == ["measured"]
    assert ward.column("blocks", "n_trials")[0] >= 10


def test_archive_opens_in_mne_and_backfills_to_the_same_values(make_ward, run, home):
    ward = make_ward(dose={"current_ma": [1, 2]})
    ward.after_pulses(25, lambda: ward.bed.disarm(None))
    ward.arm()
    ward.run(200)
    ward.worker.work()
    raw = mne.io.read_raw_brainvision(sorted(home.glob("raw/P-1/*/*.vhdr"))[0], verbose="error")
    assert raw.ch_names == list(ward.amplifier.labels)
    assert set(raw.annotations.description) >= {"Stimulus/pulse 1 mA", "Stimulus/pulse 2 mA"}
    first_s = raw.annotations.onset[-10]
    assert raw.get_data()[0, round(first_s * 250)] == pytest.approx(3e-3, rel=0.05)
    since_start_s = (raw.info["meas_date"] - ward.clock.start).total_seconds()
    assert since_start_s + first_s == pytest.approx(ward.outputs[0].at_s, abs=0.01)

    live = run("export features --patient P-1").rows
    assert len(live) == 8
    assert all(row["value"] for row in live)
    again = "--schedule ieeg-probe --timezone Asia/Tokyo --json --patient"
    assert run(f"backfill {again} P-1", home / "raw").json["blocks"]["unchanged"] == 2
    run(f"backfill {again} copy", home / "raw")
    copied = run("export features --patient copy").rows
    for key in ("time", "feature", "value", "se", "chance"):
        assert [row[key] for row in copied] == [row[key] for row in live]
    blocks = run("export blocks --patient P-1").rows
    assert [(row["outcome"], row["n_pulses"]) for row in blocks] == [
        ("measured", "10"),
        ("measured", "10"),
        ("aborted", "5"),
    ]
    assert '"LA1": "stimulated"' in blocks[0]["quality"]
    assert (home / blocks[2]["source"]).exists()
    pulses = run("export pulses --patient P-1").rows
    assert [row["current_ma"] for row in pulses[4:6]] == ["1.0", "2.0"]
    assert {row["operator"] for row in pulses} == {"Kim"}


def test_another_dose_starts_another_series(make_ward):
    for hour, current_ma in enumerate((1, 2, 1)):
        ward = make_ward(dose={"current_ma": current_ma})
        ward.clock.sleep(7200 * hour)
        ward.arm()
        ward.run(30)
        ward.worker.work()
    assert ward.column("blocks", "series") == [1, 2, 1]


def test_block_without_a_response_is_rejected(make_ward, run):
    ward = make_ward()
    ward.amplifier.trouble = "no response"
    ward.arm()
    ward.run(30)
    ward.worker.work()
    (block,) = run("export blocks --patient P-1").rows
    assert (block["outcome"], block["reason"]) == ("rejected", "nothing is locked to the stimuli")
    assert ward.column("planned_blocks", "outcome") == ["rejected"]


def test_old_raw_blocks_go_and_their_values_stay(make_ward, home):
    ward = make_ward(site={"keep_raw_days": 2}, models=["seizure-hourly"])
    ward.after_pulses(15, lambda: ward.bed.disarm(None))
    ward.arm()
    ward.run(100)
    for days, error_days, kept in ((1.9, 0, 1), (0, 365, 1), (0.2, 0, 0)):
        ward.clock.sleep(days * 86400)
        ward.clock.error_s = error_days * 86400
        ward.worker.work()
        assert len(list(home.glob("raw/P-1/*"))) == kept
    assert len(list(home.glob("raw-aborted/P-1/*"))) == len(ward.rows("blocks")) == 1


def test_a_stimulator_that_cannot_keep_the_pace(make_ward):
    ward = make_ward("magstim", emulated={"recharge_s": 3})
    ward.arm()
    ward.run(60)
    assert len(ward.outputs) == 4
    assert "cannot keep the pace" in ward.bed.status()["reason"]


def test_slow_replies_do_not_stretch_the_interval(make_ward):
    ward = make_ward(
        "magventure",
        emulated={"latency_s": 0.12},
        dose={"output_percent": 50},
        stimulus={"jitter_s": 0},
    )
    ward.arm()
    ward.run(40)
    assert gaps_s(ward) == pytest.approx([1.1] * 9, abs=0.002)


@pytest.mark.parametrize("left", [b"T0", b"T", b"U0", b"R0,0\nT0\n"])
def test_what_other_software_left_in_a_stimjim_gives_no_pulse(make_ward, left):
    ward = make_ward()
    ward.emulator.receive(b"S0,1,3,2000,1000000;3000,0,300\n" + left, ward.clock.true_s)
    ward.clock.sleep(5e-4)
    ward.emulator.tick(ward.clock.true_s)
    before = len(ward.outputs)
    ward.restart()
    ward.emulator.edge(0, ward.clock.true_s)
    ward.emulator.tick(ward.clock.true_s + 5)
    assert (len(ward.outputs), ward.bed.status()["warning"]) == (before, None)


def test_a_magventure_left_at_full_power_is_lowered_before_it_is_enabled(make_ward):
    ward = make_ward("magventure")
    for _ in range(5):
        ward.emulator.inject("panel")
    ward.emulator.mend()
    ward.when(lambda: ward.emulator.live, lambda: ward.emulator.inject("button"))
    ward.arm()
    ward.run(30)
    assert [output.intensity for output in ward.outputs] == [48]


@pytest.mark.parametrize("noise", [b"\x00\x00", b"\xfe\x70"])
def test_noise_on_the_line_between_blocks_is_harmless(make_ward, noise):
    ward = make_ward("magventure")
    ward.arm()
    ward.run(40)
    ward.rig.stimulator._port._arrived += noise
    ward.run(60)
    assert (len(ward.outputs), ward.causes()) == (20, [])


def test_jitter_in_the_stamps_stays_out_of_the_markers(make_ward, home):
    ward, rng = make_ward("lamp"), np.random.default_rng(0)
    ward.amplifier.spoil = lambda data, times_s: (data, times_s + rng.uniform(0, 0.03))
    ward.arm()
    ward.run(30)
    marked_s = np.array([m.at_s for m in open_recording(*home.glob("raw/*/*/*.vhdr")).markers])
    assert np.std(marked_s - [output.at_s for output in ward.outputs]) < 0.004  # Of 0.009.


def test_another_machine_starts_another_series(make_ward):
    doses = {
        make_ward("magstim", stimulator={"model": m}).plan.stimulation for m in ("200", "rapid")
    }
    assert len(doses) == 2
