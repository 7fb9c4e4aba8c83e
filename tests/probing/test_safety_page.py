"""The table of hazards in docs/safety.md names tests that exist."""

import re

from tests.manual import section
from tests.paths import ROOT


def test_each_guard_names_a_test_that_exists():
    sources = (path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    defined = {name for text in sources for name in re.findall(r"^def (test_\w+)", text, re.M)}
    lines = section("docs/safety.md", "Hazards, guards and tests").splitlines()
    _, *rows = (line.strip("|").split("|") for line in lines if line.startswith("| "))
    named = [test.strip(" `") for _, guard, test in rows if guard.strip()]
    assert named
    assert [name for name in named if name not in defined] == []
