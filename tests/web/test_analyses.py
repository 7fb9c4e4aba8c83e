"""The analyses' figures and comparisons, on the dashboard and in the report."""

import io
import re
from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
from matplotlib.image import imread

from benchmarks.tms import measured
from monitor.core.measurement import Flag, Measurement, Value
from monitor.service.pipeline import changed_schedule, load_schedule
from monitor.simulation.tms_eeg import CAP_32, simulate_tms
from monitor.store.blocks import Origin, save_measurements
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient
from monitor.store.series import Protocol
from tests.wardpages import MARKUP, NOW, served

SETUP = {"channels": list(CAP_32), "reference": "average", "compensated": True}


def save(home, name, schedule, *measurements):
    patient, store = Patient(name, ZoneInfo("UTC")), Store(home)
    with store.writing() as connection:
        ensure_patient(connection, patient, NOW)
        origin = Origin("file", f"{name} {schedule.stimulus.site}", {})
        save_measurements(connection, Protocol(patient, schedule), origin, [*measurements], NOW)
    store.close()


def block(day, setup=SETUP, flags=(), **values):
    features = {name: Value(value, 0.1, 0.05, 80) for name, value in values.items()}
    return Measurement(
        NOW - timedelta(day), 60, "active", 80, 80, flags, features, setup, {}, str(day)
    )


@pytest.fixture
def report(run, tmp_path):
    def text(more=""):
        run(f"report --patient P {more} --output", tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8").partition("<script>")[0]
        return " ".join(re.sub(r"<[^>]*>", " ", page).split())

    return text


def test_every_figure_of_a_block_is_drawn_and_any_feature_can_come_first(home):
    schedule = changed_schedule("tms-evoked", {"ica": {"max_components": 10}})
    schedule.features["coherence"] = load_schedule("rest").features["coherence"]
    save(home, "P", schedule, measured(simulate_tms(channels=CAP_32[:24], n_pulses=16), schedule))
    with served(home) as client:
        images = re.findall(r'<img [^>]*src="([^"]+png)"', client.get("/patients/P/blocks/1").text)
        assert len(images) == 9
        for image in images:
            assert imread(io.BytesIO(client.get(image).content)).std() > 0.03
        assert client.get("/patients/P/blocks/1/figures/mep.png").status_code == 404
        assert client.get(images[0], headers={"authorization": ""}).status_code == 401
        usual, chosen = (
            client.get(f"/patients/P/figure?feature={n}").json() for n in ("", "p180_uv")
        )
    assert "p180_uv" in usual["features"]
    assert ["p180_uv" in str(each["layout"]) for each in (usual, chosen)] == [False, True]


def test_published_ranges_stand_beside_the_median_of_usable_blocks(home, report):
    blocks = [block(day, rpci=rpci, nnei=0.4) for day, rpci in enumerate((0.1, 0.2, 0.6), 1)]
    save(
        home,
        "P",
        load_schedule("tms-probe"),
        *blocks,
        block(5, flags=(Flag.NO_RESPONSE,), rpci=9, nnei=9),
    )
    assert "The median of 3 blocks, of 80 trials 0.20 Chance" in (text := report())
    assert "Controls 0.11 (0.03 to 0.23) 0.33 (0.13 to 0.58)" in text
    assert "This diagnoses nothing." in text


@pytest.mark.parametrize(
    ("changes", "setup"),
    [
        ({}, {"compensated": False}),
        ({}, {"reference": "recorded"}),
        ({}, {"channels": ["C3", "C4"]}),
        ({"features": {"phase_clustering": {"fmax_hz": 45}}}, {}),
        ({"cleaning": {"bridge_s": [-0.002, 0.04]}}, {}),
    ],
)
def test_another_protocol_is_not_set_beside_them(home, report, changes, setup):
    save(
        home,
        "P",
        changed_schedule("tms-probe", changes),
        block(1, SETUP | setup, rpci=0.2, nnei=0.4),
    )
    assert "published ranges" not in report()


def test_the_late_response_stands_beside_the_control_site_and_a_matched_control(home, report, run):
    rows = [("P", "control", 1), ("P", "connected", 3), ("P", MARKUP, 1), ("C", "connected", 2)]
    for day, (name, site, ratio) in enumerate(rows):
        setup = SETUP | {"stimulation": {"site": site, "dose": "60 %"}}
        own = block(day, setup, late_response_ratio=ratio)
        sham = replace(block(day + 9, setup, late_response_ratio=7), condition="sham")
        save(home, name, load_schedule("tms-evoked", site=site), own, sham)
    text = report("--control C")
    assert "The connected site over the control site: 3.000 ± 0.316" in text
    assert re.search(
        r"connected Series \d+: 1 block, of 80 trials; 32 channels, dose 60 % "
        r"3.000 .* 2.000 .* 1.500 ± 0.090 control",
        text,
    )
    assert text.count("Not measured at this site") == 2
    assert "7.000" not in text
    assert "&lt;img src=x" in text
    assert "another patient" in run("report --patient P --control p --output x.html", status=2).err
