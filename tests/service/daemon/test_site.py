"""Settings that are refused before anything is opened."""

import re
import sys

import pytest

from monitor import InputError
from monitor.service.daemon.site import load_site
from tests.paths import ROOT
from tests.ward import BEDS, bed_table, write_site

BOTH = ["clockwise", "anticlockwise"]


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("stimjim", {"limits": None}, "limits.max_charge_uc is not set"),
        ("stimjim", {"limits": {"max_curent_ma": 2}}, "did you mean 'max_current_ma'"),
        (
            "stimjim",
            {"limits": {"max_current_ma": True}},
            "max_current_ma: must be a valid number; got True",
        ),
        ("stimjim", {"limits": {"max_current_ma": -2}}, "must be greater than 0; got -2"),
        (
            "stimjim",
            {"dose": {"current_ma": [1, 2.5]}},
            "max_current_ma allows 2, and this needs 2.5",
        ),
        ("stimjim", {"dose": {"current_ma": "2"}}, "dose.current_ma: must be a valid number"),
        ("stimjim", {"dose": {"current_ma": []}}, "dose.current_ma is missing"),
        (
            "stimjim",
            {"dose": {"current_ma": 1.0005}},
            "stimjim cannot give the dose: it gives whole µA",
        ),
        ("stimjim", {"dose": {"current_ma": 5}}, "up to 3.33 mA, not 5 mA"),
        (
            "stimjim",
            {"dose": {"return_ratio": 0}},
            "max_imbalance_percent allows 0, and this needs 100",
        ),
        ("stimjim", {"dose": {"sham_count": 5}}, "dose.sham_count cannot be given"),
        ("stimjim", {"dose": {"polarities": BOTH}}, "dose.polarities cannot be given"),
        ("stimjim", {"dose": {"current_ma": [1, 1.5, 2]}}, "count must be a multiple of 3"),
        (
            "stimjim",
            {"target": {"disc_mm": 0.5}},
            "max_density_uc_cm2 allows 30, and this needs 101.859",
        ),
        ("stimjim", {"target": {"disc_mm": None}}, "target needs the contact's size"),
        ("stimjim", {"target": {"area_mm2": 5}}, "only one of disc_mm"),
        (
            "stimjim",
            {"stimulus": {"count": 61}},
            "max_pulses_per_block allows 60, and this needs 61",
        ),
        ("stimjim", {"stimulus": {"count": True}}, "stimulus.count: must be a valid integer"),
        ("stimjim", {"stimulus": {"interval_s": 0.95}}, "limits.min_interval_s needs 1 s"),
        ("stimjim", {"stimulus": {"interval_s": 61}}, "blocks.pause_s"),
        (
            "stimjim",
            {"stimulus": {"rate_hz": 2, "train_s": 1}},
            "only sensory stimuli may come in trains",
        ),
        ("stimjim", {"timing": {"every_s": 10}}, "every_s must leave a block its 15 s; got 10"),
        ("stimjim", {"timing": {"at": ["08:00"]}}, "every_s or at, not both"),
        ("stimjim", {"timing": {"quiet": [["22:00", "7"]]}}, 'from "00:00" to "23:59"; got \'7\''),
        ("stimjim", {"stimulator": {"driver": "stimjm"}}, "did you mean 'stimjim'"),
        (
            "stimjim",
            {"stimulator": {"driver": "magventure"}},
            "gives magnetic stimuli, not electrical",
        ),
        ("stimjim", {"stimulator": {"port": "rfc2217://ward:1"}}, "must be a serial port"),
        ("stimjim", {"stimulator": None}, "needs a [beds.stimulator]"),
        ("ttl", {"mode": "patient", "stimulator": {"port": "/dev/ttyUSB0"}}, "/dev/serial/by-id"),
        ("stimjim", {"mode": "simulated"}, 'must be "emulator"'),
        ("stimjim", {"amplifier": {"unit": None}}, "amplifier.unit: a value is missing"),
        ("stimjim", {"amplifier": {"stream": "it's"}}, "amplifier.stream: must not"),
        (
            "stimjim",
            {"stops": {"eeg_age_s": 60}},
            "stops.eeg_age_s: must be less than or equal to 5",
        ),
        ("stimjim", {"timezone": "Berlin"}, "Did you mean Europe/Berlin"),
        ("stimjim", {"patient": "../x"}, "cannot be a patient's id"),
        ("stimjim", {"models": ["hourly"]}, "unknown model 'hourly'"),
        ("pulsepal", {"dose": {"phase_us": 75}}, "in steps of 50, not 75"),
        ("pulsepal", {"stimulator": {"ma_per_volt": 0.1}}, "2 mA needs 20 V"),
        (
            "pulsepal",
            {"stimulator": {"ma_per_volt": None}},
            "stimulator.ma_per_volt: a value is missing",
        ),
        ("ttl", {"dose": {"current_ma": [1, 2]}}, "a person must change the dose"),
        ("magstim", {"attended": False}, "attended must be true"),
        ("magstim", {"attended": "yes"}, "attended: must be a valid boolean"),
        ("magstim", {"dose": {"sham_count": 4}}, "it has no sham"),
        ("magstim", {"dose": {"output_percent": 50.5}}, "must be a valid integer; got 50.5"),
        ("magstim", {"dose": {"output_percent": None}}, "dose.output_percent is missing"),
        ("magstim", {"stimulator": {"model": "bistim"}}, "magstim needs 4 s between pulses"),
        ("magstim", {"stimulus": {"interval_s": 55}}, "needs a pulse every 50 s"),
        (
            "magventure",
            {"stimulator": {"clockwise": None}, "dose": {"polarities": BOTH, "output_percent": 9}},
            "stimulator.clockwise must say",
        ),
        ("lamp", {"attended": False}, "attended must be true"),
        ("lamp", {"amplifier": {"trigger_channel": None}}, "flashes leave no artifact"),
        ("lamp", {"stimulus": {"train_s": 6, "interval_s": 20}}, "max_train_s allows 5"),
        ("lamp", {"stimulus": {"interval_s": 10}}, "limits.min_pause_s needs 7 s"),
        ("lamp", {"stimulus": {"rate_hz": 10, "train_s": 2}}, "limits.min_interval_s needs 0.15 s"),
    ],
)
def test_wrong_bed_is_refused_by_name(home, kind, changes, message):
    with pytest.raises(InputError, match=rf"(?s)site\.toml, bed .*{re.escape(message)}"):
        load_site(write_site(home, bed_table(kind, **changes)))


@pytest.mark.parametrize(
    ("kind", "key"), [(k, key) for k in ("stimjim", "magstim", "lamp") for key in BEDS[k]["limits"]]
)
def test_no_limit_has_a_default(home, kind, key):
    with pytest.raises(InputError, match=f"limits.{key} is not set"):
        load_site(write_site(home, bed_table(kind, limits={key: None})))


@pytest.mark.parametrize("shared", ["patient", "stimulator", "amplifier"])
def test_beds_share_nothing(home, shared):
    own = {"patient": "P-2", "stimulator": {"port": "COM4"}, "amplifier": {"stream": "other"}}
    assert len(load_site(write_site(home, bed_table("stimjim"), bed_table("ttl", **own))).beds) == 2
    del own[shared]
    with pytest.raises(InputError, match=f"two beds have {shared}"):
        load_site(write_site(home, bed_table("stimjim"), bed_table("ttl", **own)))


def test_times_of_day_replace_the_schedules_interval_and_own_files_lie_beside(home, run):
    write_site(
        home, bed_table("stimjim", schedule="mine.toml", timing={"every_s": None, "at": ["8:00"]})
    )
    (home / "mine.toml").write_text(run("show ieeg-probe").out, "utf-8")
    schedule = load_site(home).beds[0].sequence.schedule
    assert (schedule.name, schedule.timing.every_s, len(schedule.timing.at)) == ("mine", None, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_limits_that_anybody_could_change_are_refused(home):
    write_site(home, bed_table("stimjim")).joinpath("site.toml").chmod(0o666)
    with pytest.raises(InputError, match="anybody could change"):
        load_site(home)


def test_the_written_site_is_refused_until_it_is_filled_in(run, home):
    assert run("init --json").json == {"file": str(home / "site.toml")}
    assert "amplifier.stream: must not be empty" in run("check", status=2).err
    text = (home / "site.toml").read_text("utf-8")
    text = text.replace('stream = ""', 'stream = "eeg"').replace('port = ""', 'port = "COM3"')
    (home / "site.toml").write_text(text.replace("# disc_mm", "disc_mm"), "utf-8")
    assert run("check", status=2).err.count("is not set") == 8
    assert "is left as it is" in run("init --simulated", status=2).err


def test_the_manuals_example_is_accepted(home):
    manual = (ROOT / "docs" / "site.md").read_text("utf-8")
    (write_site(home) / "site.toml").write_text(manual.split("```toml")[1].split("```")[0], "utf-8")
    assert load_site(home).beds[0].sequence.n_pulses == 180
