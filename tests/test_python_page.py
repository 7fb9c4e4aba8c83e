"""The manual's page on the Python interface."""

import inspect
import re

import monitor
from tests.manual import code_blocks
from tests.paths import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text("utf-8")
PUBLIC = {
    name: getattr(module, name)
    for module in (monitor, monitor.features, monitor.probing)
    for name in module.__all__
}


def test_its_examples_run_and_give_the_columns_that_it_lists():
    names = {}
    for example in code_blocks(PAGE, "python"):
        exec(example, names)
    listed = re.findall(r"(?m)^\| (`.*?) \|", PAGE.partition("## Features of arrays")[0])
    assert {"start", "rpci_se"} < set(re.findall(r"`(\w+)`", str(listed))) <= set(names["table"])


def test_it_names_all_that_is_public():
    assert [name for name in PUBLIC if not re.search(rf"[`.]{name}\b", PAGE)] == []


def test_each_public_function_describes_its_parameters_and_its_result():
    for function in filter(inspect.isfunction, PUBLIC.values()):
        words = set(re.findall(r"\w+", function.__doc__.partition("Parameters")[2]))
        assert {*inspect.signature(function).parameters, "Returns"} - words == set(), function
