"""Run each notebook's code from top to bottom."""

from pathlib import Path

import matplotlib
import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def run_notebook(path):
    import matplotlib.pyplot as plt

    matplotlib.use("Agg")
    notebook, names = nbformat.read(path, as_version=4), {}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, str(path), "exec"), names)
    plt.close("all")
    return names


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    assert run_notebook(path)["figure"].axes


def test_features_notebook_shows_what_its_text_says():
    names = run_notebook(NOTEBOOKS / "features.ipynb")
    assert names["table"]["flags"].tolist() == [[], ["no_response"]]
    assert names["values"][1] > 0.11
