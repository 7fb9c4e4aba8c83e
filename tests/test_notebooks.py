"""Run each notebook once, from top to bottom, and check that it shows what its text says."""

import re
import tempfile
from pathlib import Path

import matplotlib
import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb"))


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


@pytest.fixture
def run_notebook(tmp_path, monkeypatch):
    """Give a notebook's variables. It must draw, and leave no file behind."""
    import matplotlib.pyplot as plt

    matplotlib.use("Agg")
    monkeypatch.syspath_prepend(NOTEBOOKS)  # As Jupyter does.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(name):
        names = {}
        for cell in read(name).cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, f"{name}.ipynb, {cell.id}", "exec"), names)
        assert names["figure"].axes
        assert list(tmp_path.iterdir()) == []
        return names

    yield run
    plt.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_notebook_is_valid_without_outputs_and_has_a_test(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert "simulated" in notebook.cells[0].source
    assert any(test.startswith(f"test_{name}_") for test in globals())


@pytest.mark.parametrize("name", NAMES)
def test_notebook_links_to_files_that_exist(name):
    text = "\n".join(cell.source for cell in read(name).cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\(([^)#]+)", text)
    assert [link for link in links if not (NOTEBOOKS / link).is_file()] == []


def test_tour_goes_from_a_recording_to_a_forecast(run_notebook):
    found = run_notebook("tour")
    block, scores = found["block"], found["scores"]
    assert block.rpci > block.rpci_chance + 2 * block.rpci_se
    assert found["values"][found["counts"].index(20)] > 0.11
    assert scores["auc"] > 0.5
    assert "probing was not shown to add" in scores["verdict"]
    assert "Risk window from" in found["outlook"]


def test_bauer_finds_the_burst_after_real_pulses_only(run_notebook):
    found = run_notebook("bauer")
    assert found["one"]["flags"].to_dict() == {"active": [], "sham": ["no_response"]}
    assert found["one"]["n_trials"].tolist() == [48, 24]
    tests = found["tests"].query("a == 'epilepsy'")
    active, sham, _ = tests.itertuples()
    assert (active.where, sham.where) == ({"condition": "active"}, {"condition": "sham"})
    assert active.difference > 0
    assert active.p_value == pytest.approx(2 / 252)
    assert active.p_adjusted < 0.05 < sham.p_value
    (cluster,) = found["clusters"].query("p_value < 0.05").itertuples()
    assert cluster.difference > 0
    for axis, planted in (("frequency_hz", 35), ("time_s", 0.06)):
        first, last = map(float, cluster.extent[axis])
        assert first < planted < last


def test_freestone_rises_in_sleep_and_falls_before_the_seizure(run_notebook):
    found = run_notebook("freestone")
    (block,) = found["one"].itertuples()
    assert block.phase_variance < block.phase_variance_chance - 2 * block.phase_variance_se
    assert found["own"].mean == pytest.approx(block.phase_variance, rel=0.1)
    values, state = found["night"]["value"], found["state"]
    asleep, before = values[state == "asleep"], values[state == "before the seizure"]
    assert asleep.mean() > values[state == "awake"].mean() + 2 * asleep.std()
    assert before.iloc[-1] < asleep.mean() - 3 * asleep.std()


def test_chamanzar_finds_the_interaction_with_equal_trials(run_notebook):
    found = run_notebook("chamanzar")
    assert (found["counts"] == 30).all(axis=None)
    assert found["result"]["warnings"] == []
    longest = found["by_link"]["link4"]
    assert longest["alpha"] > 2 * longest.drop("alpha").max()
    assert (found["by_link"]["link1"] > longest + 0.15).all()
    assert found["anova"].loc["group × schedule", "p_adjusted"] < 0.01
    cells = {row.where.get("schedule"): row for row in found["post_hoc"].itertuples()}
    assert (cells["sensory-steady"].a, cells["sensory-steady"].difference < 0) == ("migraine", True)
    assert cells["sensory-steady"].p_bonferroni < 0.05 < cells["rest"].p_bonferroni
    by_cell = found["by_cell"]["p_adjusted"]
    assert by_cell["group"] < 0.05 < by_cell["group × cluster"]


def test_shafi_finds_the_late_wave_at_the_connected_site_only(run_notebook):
    found = run_notebook("shafi")
    reasons = {each["reason"] for each in found["overruled"]["components"] if each["removed"]}
    assert {"pulse artifact", "eyes"} <= reasons
    assert found["overruled"]["rejected_trials"]["7"] == "by hand"
    ratios = found["ratios"]["ratio"]
    assert 1.6 < ratios["connected"] < 2.5
    assert 0.7 < ratios["control"] < 1.3
    assert "C-017" in found["report"]
    assert f"{ratios['connected']:.3f}" in found["report"]


def test_desideri_finds_the_phases_the_modulation_and_the_curve(run_notebook):
    found = run_notebook("desideri")
    aimed = found["phases"].loc[["negative_peak", "positive_peak"]]
    assert aimed["bias_deg"].tolist() == pytest.approx([0, 0], abs=15)
    assert aimed["sd_deg"].tolist() == pytest.approx([30, 30], abs=10)
    assert found["phases"].loc["random", "sd_deg"] > 80
    negative, positive = (found["table"].loc[name] for name in aimed.index)
    for name in ("mep_amplitude_uv", "p70_uv", "n100_uv"):
        error = (negative[f"{name}_se"] ** 2 + positive[f"{name}_se"] ** 2) ** 0.5
        assert abs(negative[name]) - abs(positive[name]) > 2 * error
    assert found["ramp"].recruitment_top_uv == pytest.approx(2000, rel=0.15)
    assert found["ramp"].recruitment_half_percent == pytest.approx(54, abs=2)


def test_phase_has_the_smaller_error_with_the_calibrated_estimator(run_notebook):
    errors = run_notebook("phase")["table"].pivot(index="ahead_ms", columns="estimator")["sd_deg"]
    assert (errors["Calibrated"] < errors["Thesis"]).all()


def test_imaging_finds_the_patch_and_the_sources(run_notebook):
    found = run_notebook("imaging")
    assert found["target_error_mm"] < 10
    assert found["peaks"]["error_mm"].max() < 25
