"""`compare`, from stored patients and from tables."""

import itertools
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from scipy import stats

from monitor.core.detail import Detail
from monitor.core.measurement import Flag, Measurement, Preview, Value
from monitor.service.pipeline import changed_schedule
from monitor.store.blocks import Origin, save_measurements
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient
from monitor.store.series import Protocol

START = datetime(2024, 7, 1, 8, tzinfo=UTC)
GROUPS = {f"{g[0]}{n}": g for g in ("control", "epilepsy") for n in range(1, 7)}
QUICK = "--permutations 300"


class Lab:
    """Stores blocks, a few minutes apart."""

    def __init__(self, home):
        self.store, self.count = Store(home, create=True), 0

    def add(self, person, schedule="tms-probe", condition="active", **given):
        self.count += 1
        start = START + timedelta(days=given.pop("day", 0), minutes=2 * self.count)
        trials, flags = given.pop("trials", 100), given.pop("flags", ())
        setup = {"channels": ["C3", "C4"], "sfreq": 1000} | given.pop("setup", {})
        if site := given.pop("site", None):
            setup["stimulation"] = {"site": site, "dose": "50 %", "contacts": []}
        settings = changed_schedule(schedule, given.pop("settings", {}))
        preview, used = given.pop("preview", None), given.pop("trains", trials)
        details = {name: each for name, each in given.items() if isinstance(each, Detail)}
        values = {
            name: Value.missing(v) if isinstance(v, str) else Value(v, 0.01, used**-0.5, used)
            for name, v in ({"rpci": 0.1} | given).items()
            if name not in details
        }
        mark = str(self.count)
        block = Measurement(
            start, 60, condition, trials, trials, flags, values, setup, {}, mark, preview, details
        )
        patient = Patient(person, ZoneInfo("UTC"))
        with self.store.writing() as connection:
            ensure_patient(connection, patient, START)
            origin = Origin(f"{mark}.edf", mark, {})
            save_measurements(connection, Protocol(patient, settings), origin, [block], START)


@pytest.fixture
def lab(home):
    made = Lab(home)
    yield made
    made.store.close()


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def write(tmp_path):
    def call(header, rows=(), name="study.csv"):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / name

    return call


@pytest.fixture
def groups(write):
    return write("patient,group", GROUPS.items(), "groups.csv")


@pytest.fixture
def rpci(lab, rng):
    values = {p: rng.normal(0.1 + 0.1 * (g == "epilepsy"), 0.02) for p, g in GROUPS.items()}
    for person, value in values.items():
        lab.add(person, rpci=value, nnei=rng.normal(0.3, 0.05), site="M1")
    return values


def tested(document, person, feature=0):
    data = document["data"][feature]
    return data["values"][data["people"].index(person)]


tested.__test__ = False


def test_groups_of_stored_patients(run, groups, rpci):
    first, second = run("compare --json", groups).json["tests"]
    a, b = ([v for p, v in rpci.items() if p[0] == letter] for letter in "ec")
    assert (first["feature"], first["a"], first["b"]) == ("rpci", "epilepsy", "control")
    assert first["difference"] == pytest.approx(np.mean(a) - np.mean(b))
    assert (first["p_value"], first["exact"]) == (pytest.approx(2 / 924), True)
    assert (first["p_adjusted"], second["p_adjusted"]) == (2 * first["p_value"], second["p_value"])
    result = run("compare", groups)
    assert "epilepsy - control" in result.out and "0.0043" in result.out
    assert not result.err


def test_the_person_is_the_unit(run, lab, groups, rpci):
    for value in (0.5, 0.6, 0.7):
        lab.add("e1", rpci=value, site="M1")
    document = run("compare --json --feature rpci", groups).json
    assert document["tests"][0]["n"] == [6, 6]
    assert tested(document, "e1") == pytest.approx((rpci["e1"] + 1.8) / 4)


def test_sham_and_unresponsive_blocks_count_only_when_asked_for(run, lab, groups, rpci):
    lab.add("e1", rpci=9.0, site="M1", flags=(Flag.NO_RESPONSE,))
    for person in GROUPS:
        lab.add(person, condition="sham", rpci=0.05, site="M1", flags=(Flag.NO_RESPONSE,))
    result = run("compare --json --feature rpci", groups)
    assert tested(result.json, "e1") == rpci["e1"]
    assert "12 sham blocks" in result.err and "(1 of e1): flagged no_response" in result.err
    kept = run("compare --json --feature rpci --keep-unresponsive", groups).json
    assert tested(kept, "e1") == pytest.approx((rpci["e1"] + 9) / 2)
    both = run("compare --json --feature rpci --within condition", groups).json
    assert tested(both, "e1") == [rpci["e1"], 0.05]


def test_says_who_is_left_out_and_why(run, lab, write, rpci):
    lab.add("e7", rpci="too few trials", site="M1")
    lab.add("e8", site="M1", flags=(Flag.NO_RESPONSE,))
    path = write("patient,group", [*GROUPS.items(), ("e7", "epilepsy"), ("E8", "Epilepsy")])
    result = run("compare --json --feature rpci", path)
    reasons = {row["person"]: row["reason"] for row in result.json["left_out"]}
    assert reasons == {"e7": "too few trials", "E8": "flagged no_response"}
    assert "Left out e7: too few trials." in result.err


@pytest.mark.parametrize(
    ("change", "factor", "shown", "level"),
    [
        ({"site": "DLPFC"}, "site", "M1, DLPFC", "M1"),
        ({"schedule": "photic-6hz"}, "schedule", "tms-probe, photic-6hz", "tms-probe"),
        ({"settings": {"rejection": {"trial_uv": 99}}}, "settings", "rejection.trial_uv = 99", "1"),
        ({"setup": {"sfreq": 500}}, "montage", "sfreq = 500", "1"),
    ],
)
def test_unlike_series_are_pooled_only_on_request(
    run, lab, groups, rpci, change, factor, shown, level
):
    lab.add("e1", rpci=0.9, **{"site": "M1"} | change)
    error = run("compare --feature rpci", groups, status=2).err
    assert f"e1 has series of rpci that differ in {factor}" in error and shown in error
    picked = run(f"compare --json --feature rpci --only {factor}={level}", groups)
    assert tested(picked.json, "e1") == rpci["e1"]
    pooled = run(f"compare --json --feature rpci --average {factor}", groups)
    assert tested(pooled.json, "e1") == pytest.approx((rpci["e1"] + 0.9) / 2)
    assert f"different levels of {factor}" in pooled.err


def test_people_must_share_a_schedule_but_not_a_site(run, lab, write, rpci):
    lab.add("e7", "photic-6hz", site="M1")
    lab.add("e8", site="PMd")
    path = write("patient,group", [*GROUPS.items(), ("e7", "epilepsy")])
    assert "photic-6hz (e7)" in run("compare", path, status=2).err
    assert "photic-6hz (e7)" in run("compare --average series", path, status=2).err
    path = write("patient,group", [*GROUPS.items(), ("e8", "epilepsy")])
    assert "Warning: People differ in site" in run("compare", path).err


def test_warns_of_unequal_trials(run, lab, groups, rng):
    for person, group in GROUPS.items():
        lab.add(person, rpci=rng.random(), trials=25 if group == "epilepsy" else 100)
    (warning,) = run("compare --json", groups).json["warnings"]
    assert "control 100, epilepsy 25. Chance levels are 0.1, 0.2" in warning["text"]


def test_an_array_has_the_trials_of_its_own_analysis(run, lab, groups, rng):
    for person, group in GROUPS.items():
        table = Detail.of(rng.random(2), band=["theta", "alpha"])
        lab.add(person, coherence=table, coherence_alpha=0.4, trains=len(group))
    assert "control 7, epilepsy 8" in run("compare --feature coherence", groups).err


def test_stimulation_against_rest(run, lab, groups, rng, tmp_path):
    changes = {}
    for person, group in GROUPS.items():
        rest, changes[person] = rng.normal(0.4, 0.1), rng.normal(0.1 * (group == "control"), 0.01)
        lab.add(person, "rest", "rest", alpha_coherence=rest, rpci="no stimulus")
        if person != "c6":
            lab.add(person, "sensory-steady", alpha_coherence=rest + changes[person])
    result = run("compare --json --within schedule --figure", tmp_path / "a.png", groups)
    a, b = ([v for p, v in changes.items() if p[0] == letter and p != "c6"] for letter in "ec")
    interaction = result.json["anova"][-1]
    assert interaction["effect"] == ["group", "schedule"]
    assert interaction["p_value"] == pytest.approx(stats.ttest_ind(a, b).pvalue)
    assert "Left out c6: no value for sensory-steady" in result.err
    assert "Not tested: rpci: it has only one schedule" in result.err
    tests = run("compare --json --within schedule --test permutation", groups).json["tests"]
    assert [each["paired"] for each in tests] == [False, False, True, True, False]
    assert tests[-1]["where"] == {"schedule": "sensory-steady minus rest"}
    assert tests[-1]["difference"] == pytest.approx(np.mean(a) - np.mean(b))


def test_visits_are_paired(run, lab):
    for person, day in itertools.product(range(6), (0, 30)):
        lab.add(f"p{person}", rpci=person + (1 + person / 10) * bool(day), day=day + person)
    people = " ".join(f"--patient p{person}" for person in range(6))
    (test,) = run(f"compare --json {people} --within visit=2,1").json["tests"]
    assert (test["difference"], test["p_value"]) == pytest.approx((1.25, 2 / 64))
    assert "one group and one condition" in run(f"compare {people}", status=2).err


def test_matched_ratios_have_no_p(run, lab, write, tmp_path):
    for person, site, value in [("p", "A", 3), ("p", "B", 1), ("c", "A", 1.5), ("c", "B", 2)]:
        lab.add(person, site=site, late_response_ratio=value)
    lab.add("q", site="A", late_response_ratio="the epoch is too short")
    rows = run("compare --json --patient p --control c --within site").json["ratios"]
    assert [(row["where"]["site"], row["ratio"]) for row in rows] == [("A", 2), ("B", 0.5)]
    assert {row["feature"] for row in rows} == {"late_response_ratio"} and "p_value" not in rows[0]
    pairs = write("patient,control", [("p", "c"), ("q", "c")])
    result = run("compare --only site=A --figure", tmp_path / "a.pdf", pairs)
    assert "2.00" in result.out and "no p-value" in result.out
    assert "Left out q: the epoch is too short" in result.err


def test_time_courses_on_different_grids(run, lab, groups, rng, tmp_path):
    for index, (person, group) in enumerate(GROUPS.items()):
        times = np.arange(0, 0.5, 0.01 if index % 2 else 0.005)
        late = 5 * (group == "epilepsy") * ((times > 0.296) & (times < 0.404))
        lab.add(person, gmfp=Detail.of(late + rng.normal(size=len(times)), "µV", time_s=times))
    words = f"compare --json --feature gmfp {QUICK} --only time_s=0.1..0.45 --figure"
    result = run(words, tmp_path / "a.png", groups)
    cluster = result.json["cluster_tests"][0]["clusters"][0]
    assert cluster["extent"]["time_s"] == pytest.approx([0.3, 0.4], abs=0.011)
    assert cluster["p_value"] < 0.02 and "interpolated" in result.err
    assert result.json["data"][0]["axes"]["time_s"][0] == 0.1
    mean = run("compare --json --feature gmfp --average time_s=0.3..0.4", groups).json
    assert mean["tests"][0]["difference"] == pytest.approx(5, abs=0.5)


def test_maps_channels_and_spectra(run, lab, groups, rng, tmp_path):
    hz, times = np.arange(8.0, 20), np.arange(10) / 100
    for person, group in GROUPS.items():
        power, effect = rng.normal(size=(12, 10)), 6 * (group == "epilepsy")
        power[2:5, 3:7] -= effect
        # Channels are matched by name, in whatever order they were recorded.
        names = rng.permutation(["C3", "C4"])
        evoked = rng.normal(size=(2, 10)) + effect * (names == "C3")[:, None]
        spectrum = rng.normal(size=20) + effect * (np.arange(20) > 14)
        lab.add(
            person,
            pci_map=Detail.of(power, frequency_hz=hz, time_s=times),
            evoked=Detail.of(evoked, "µV", channel=names, time_s=times),
            preview=Preview(["C3"], 1, 100, 0, 1, 1, [], 2.0, spectrum.tolist(), []),
        )
    words = f"compare {QUICK} --feature pci_map --feature spectrum --feature evoked"
    words += " --average channel=c3"
    tests = run(f"{words} --json --figure", tmp_path / "a.png", groups).json["cluster_tests"]
    power, spectrum, evoked = (each["clusters"][0] for each in tests)
    assert power["mass"] < 0 and 12 <= power["points"] <= 15
    assert {type(end) for ends in power["extent"].values() for end in ends} <= {int, float}
    assert spectrum["extent"] == {"frequency_hz": [32, 40]}
    assert evoked["difference"] == pytest.approx(6, abs=0.6)
    assert "frequency_hz 32 to 40" in run(words, groups).out


def test_coherence_with_empty_cells(run, lab, groups, rng, tmp_path):
    axes = {"band": ["theta", "alpha", "beta"], "link": ["short", "long"], "side": ["in", "out"]}
    for person, group in GROUPS.items():
        values = rng.normal(0.5, 0.02, (3, 2, 2))
        values[1] -= 0.1 * (group == "epilepsy")
        values[:, 1, 0] = np.nan
        lab.add(person, coherence=Detail.of(values, **axes))
    result = run("compare --json --feature coherence --figure", tmp_path / "a.png", groups)
    effects = {" ".join(row["effect"]): row for row in result.json["anova"]}
    assert effects["group band"]["p_adjusted"] < 0.001 and "link side" not in effects
    assert "3 of 12 cells" in result.err and "4 of the ANOVA's effects" in result.err
    rows = [row for row in result.json["post_hoc"] if row["effect"] == ["group", "band"]]
    assert [row["where"] for row in rows if row["p_bonferroni"] < 0.05] == [{"band": "alpha"}]
    alpha = np.nanmean(np.array(result.json["data"][0]["values"], float)[:, 1], axis=(1, 2))
    expected = stats.ttest_ind(alpha[6:], alpha[:6], equal_var=False).pvalue
    assert rows[1]["p_bonferroni"] == pytest.approx(3 * expected)
    words = "compare --feature coherence --only band=alpha --only link=long --average side"
    assert run(f"{words} --json", groups).json["tests"][0]["p_value"] == pytest.approx(2 / 924)
    assert "group × band" in run("compare --feature coherence", groups).out


ROWS = [
    (p, g, "rpci", round(0.1 + index**2 / 500, 3)) for index, (p, g) in enumerate(GROUPS.items())
]
LONG = "person,group,feature,value"


def test_table_averages_repeats_and_finds_its_factors(run, write, rng):
    cells = itertools.product(GROUPS.items(), ("pre", "post"), (4, 6), (1, 2))
    rows = [(p, g, 30 + int(p[1]), *levels, rng.random()) for (p, g), *levels in cells]
    result = run(
        "compare --json", write("Subject ID,Group,Age,Time,Frequency (Hz),Block,Value", rows)
    )
    assert result.json["data"][0]["factors"] == {
        "time": ["post", "pre"],
        "frequency_hz": ["4", "6"],
    }
    assert tested(result.json, "c1")[1][0] == pytest.approx((rows[0][-1] + rows[1][-1]) / 2)
    assert len(result.json["anova"]) == 7
    assert "Averaged 48 repeated rows" in result.err and "People differ in age" in result.err


@pytest.mark.parametrize("unit", ["", " ms"])
def test_table_with_a_time_column(run, write, rng, unit):
    cells = itertools.product(range(8), ("active", "sham"), range(0, 200, 10))
    rows = [(p, c, f"{t}{unit}", rng.normal(6 * (c == "active" and t >= 150))) for p, c, t in cells]
    path = write("person,condition,time (ms),value", rng.permutation(rows))
    (test,) = run("compare --json", path).json["cluster_tests"]
    assert test["paired"] and test["p_value"] == 2 / 256
    assert test["clusters"][0]["extent"] == {"time_ms": [150, 190]}


def test_tables_as_people_save_them(run, write, tmp_path):
    expected = run("compare --json", write(LONG, ROWS)).json["tests"]
    lines = [";".join(map(str, row)).replace(".", ",") for row in ROWS]
    text = "\r\n".join(["Étude 1", "", "Patient;Group;Feature;Value", *lines])
    (tmp_path / "eu.csv").write_bytes(text.encode("cp1252"))
    book = openpyxl.Workbook()
    for row in (LONG.split(","), *ROWS):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    wide = write("id,group,rPCI", [(p, g, value) for p, g, _, value in ROWS], "wide.csv")
    typed = write(LONG, [ROWS[0], ("c2", " Control. ", "RPCI", ROWS[1][3]), *ROWS[2:]])
    for path in (tmp_path / "eu.csv", tmp_path / "book.xlsx", wide, typed):
        assert run("compare --json", path).json["tests"] == expected


def test_three_groups_and_too_few_people(run, write):
    rows = [*ROWS[:3], *ROWS[6:9], ("m1", "migraine", "rpci", 0.3)]
    result = run("compare --json", write(LONG, rows))
    assert len(result.json["tests"]) == 1
    assert "m1: alone in their group" in result.err and "cannot fall below 0.1" in result.err
    path = write(LONG, [*rows, ("m2", "migraine", "rpci", 0.4)])
    assert len(run("compare --json", path).json["tests"]) == 3
    assert run("compare --json --test anova", path).json["anova"][0]["df"] == [2, 5]
    (test,) = run("compare --json --only group=control,migraine", path).json["tests"]
    assert (test["a"], test["b"]) == ("control", "migraine")


def test_warns_when_no_test_can_pass_the_correction(run, write):
    rows = [(p, g, feature, v) for p, g, _, v in ROWS[2:10] for feature in ("rpci", "nnei")]
    assert "none of 2 tests can pass" in run("compare", write(LONG, rows)).err
    assert not run("compare --feature nnei", write(LONG, rows)).err


@pytest.mark.parametrize("times", [1, 8])
def test_warns_of_a_small_group_that_varies_more(run, write, rng, times):
    cells = itertools.product(range(16), range(times))
    rows = [(p, "ab"[p < 4], t, rng.normal(0, 9 if p < 4 else 1)) for p, t in cells]
    words = f"compare {QUICK}" + " --test anova" * (times == 1)
    assert "makes p too small" in run(words, write("person,group,time,value", rows)).err


def test_names_stay_text(run, write, tmp_path):
    rows = [(p, r"$\bad{$ <b>" if g == "control" else "癫痫\x1b", f, v) for p, g, f, v in ROWS]
    result = run("compare --figure", tmp_path / "a.png", write(LONG, rows))
    assert "6 癫痫" in result.out and "\x1b" not in result.out
    run("compare --figure", tmp_path / "a.svg", write(LONG, rows[:6] + ROWS[6:]))
    assert r"$\bad{$ &lt;b&gt;" in (tmp_path / "a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("header", "rows", "words", "message"),
    [
        ("a,b", [(1, 2)], "", "no line has the heading 'patient'"),
        (LONG, [*ROWS, ("x", "control", "rpci", "high")], "", "line 14 has 'high' under 'value'"),
        (LONG, [*ROWS, ("x", "control", "rpci", "inf")], "", "finite number"),
        (LONG, [*ROWS, ("x", "control", "rpci", 0, 5)], "", "more cells than the header"),
        (LONG, [*ROWS, ("c1", "epilepsy", "rpci", 1)], "", "Earlier, c1 has 'control'"),
        (LONG, [*ROWS, ("", "control", "rpci", 1)], "", "Name the person"),
        (LONG, [*ROWS, ("x", "", "rpci", 1)], "", "Give x a group"),
        (LONG, [(*row[:3], 0.1) for row in ROWS], "", "do not vary"),
        (LONG, [(*row[:3], 0) for row in ROWS], "--test anova", "do not vary"),
        (LONG, [(*row[:3], "") for row in ROWS], "", "nobody has a value"),
        (LONG, ROWS[:7], "", "group epilepsy has fewer than two people"),
        (LONG, ROWS, "--feature rcpi", "did you mean 'rpci'"),
        (LONG, ROWS, "--within site", "unknown factor 'site'"),
        (LONG, ROWS, "--only group=epilepsi", "did you mean 'epilepsy'"),
        (LONG, ROWS, "--only group", "--only needs levels"),
        (LONG, ROWS, "--test t", "permutation or anova"),
        (LONG, ROWS, "--cluster-alpha nan", "--cluster-alpha must be"),
        (LONG, ROWS, "--figure study.csv", "ends in .png"),
        (LONG, ROWS, "--patient p", "either a FILE"),
        ("person,group,feature,score", ROWS, "", "no column 'value'"),
        ("patient,group", GROUPS.items(), "", "read as a list of stored patients"),
    ],
)
def test_refusals(run, write, header, rows, words, message):
    result = run(f"compare {words}", write(header, rows), status=2)
    assert message in result.err and not result.out
