"""Schedules and models, shipped and edited."""

import re

import pytest

from monitor import InputError
from monitor.core.clock import find_zone
from monitor.core.settings.ica import Ica
from monitor.core.settings.loading import Settings, shipped
from monitor.core.settings.model import Model
from monitor.core.settings.phase import Phasing
from monitor.core.settings.schedule import Schedule
from monitor.core.settings.site import BedTable, SiteTable, Target
from monitor.devices.stimulators.drivers import DRIVERS
from monitor.features.analyses.table import ANALYSES
from monitor.service.models import load_model
from monitor.service.pipeline import load_schedule
from tests.paths import ROOT


def edited(tmp_path, kind, name, old, new):
    text = shipped(kind)[name].read_text("utf-8")
    assert old in text
    (tmp_path / "mine.toml").write_text(text.replace(old, new, 1), "utf-8")
    return tmp_path / "mine.toml"


def test_shipped_files_load():
    schedules = {load_schedule(name).name for name in shipped("schedule")}
    assert schedules >= {
        "ieeg-probe",
        "tms-probe",
        "photic-6hz",
        "sensory-steady",
        "visual-evoked",
        "rest",
    }
    horizons = {name: load_model(name).horizon for name in shipped("model")}
    assert horizons == {"seizure-hourly": "hour", "seizure-daily": "day", "migraine-daily": "day"}


def test_window_of_one_period_follows_the_rate():
    assert load_schedule("photic-6hz", 10).features["phase_clustering"].window_s == (0, 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lowpass_hz", "lowpas_hz", "cleaning: unknown key 'lowpas_hz'; did you mean 'lowpass_hz'"),
        ("[features.phase_variance]", "[features.phase_var]", "did you mean 'phase_variance'"),
        ("fmax_hz = 70", "fmax = 70", "features.phase_clustering: unknown key 'fmax'"),
        ('"bipolar"', '"laplace"', "channels.reference: must be 'recorded', .*got 'laplace'"),
        ("[0.005, 0.1]", "[5, 100]", "phase_variance.window_s: must be in seconds"),
        ("[0.005, 0.1]", "[0.1, 0.005]", "first number must be below the second"),
        ("[0, 0.9]", "[0, 4]", "reaches the next pulse"),
        ("resample_hz = 1000", "resample_hz = 200", "would alias"),
        ("interval_s = 3.01", "interval_s = 3,01", "not valid TOML.*line"),
        ("interval_s = 3.01", "", "stimulus.interval_s: a value is missing"),
        ("trial_uv = 2000", "trial_uv = nan", "rejection.trial_uv: must be a finite number"),
    ],
)
def test_wrong_schedule_names_the_file_and_the_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load_schedule(edited(tmp_path, "schedule", "ieeg-probe", old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('# features = ["rpci"', 'features = ["rPCI"', "did you mean 'rpci'"),
        ("close_odds_ratio = 1.2", "close_odds_ratio = 9", "above"),
    ],
)
def test_wrong_model(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_model(edited(tmp_path, "model", "seizure-hourly", old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_editors_save_them(tmp_path, encoding):
    path = tmp_path / "ieeg-probe.toml"
    path.write_text(shipped("schedule")["ieeg-probe"].read_text("utf-8"), encoding, newline="\r\n")
    assert load_schedule(path) == load_schedule("ieeg-probe")


def test_misspelt_names_get_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'visual-evoked'"):
        load_schedule("visual_evoked")
    with pytest.raises(InputError, match="Did you mean Europe/Amsterdam"):
        find_zone("Amsterdam")


@pytest.mark.parametrize(
    ("pages", "roots"),
    [
        (["settings.md", "dosing.md"], [Schedule, Phasing, Ica, Model, *ANALYSES.values()]),
        (["site.md"], [SiteTable, BedTable, Target]),
        (["devices.md"], [driver.settings for driver in DRIVERS.values()]),
    ],
)
def test_every_setting_is_in_the_manual(pages, roots):
    docs, tables = ROOT / "docs", list(roots)
    manual = "".join((docs / page).read_text("utf-8") for page in pages)
    for table in tables:
        kinds = [field.annotation for field in table.model_fields.values()]
        tables += [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Settings)]
    keys = {key for table in tables for key in table.model_fields}
    assert keys - set(re.findall(r"`\[*(?:beds\.)?(\w+)", manual)) == set()
