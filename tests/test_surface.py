"""The public functions, commands, flags and routes stay as they were released."""

import pytest

from tests.surface import pinned, surface


@pytest.fixture(scope="module")
def today():
    return surface()


def test_nothing_public_is_removed_or_changed(today):
    assert sorted(pinned() - today) == [], "Users' scripts rely on these. Put them back."


def test_all_that_is_public_is_pinned(today):
    assert sorted(today - pinned()) == [], "If these are meant, run `python -m tests.surface`."
