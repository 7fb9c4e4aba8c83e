"""`site.toml` as editors save it, and as people paste into it."""

import pytest

from monitor import InputError
from monitor.service.daemon.site import load_site


@pytest.fixture
def load(home, run):
    run("init --simulated")
    text = (home / "site.toml").read_text("utf-8")

    def changed(old, new, encoding="utf-8"):
        assert old in text
        (home / "site.toml").write_bytes(text.replace(old, new).encode(encoding))
        return load_site(home).beds[0].table

    return changed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["Zo\u00eb", "Zoe\u0308"])
def test_a_target_keeps_its_name_and_so_its_series(load, name, encoding):
    assert load("LA1-LA2", name, encoding).target.name == "Zo\u00eb"


@pytest.mark.parametrize(
    ("name", "encoding"), [("Zoë", "cp1252"), ("Лоб", "cp1251"), ("海马", "gbk"), ("表面", "cp932")]
)
def test_a_code_page_is_not_guessed_for_a_value_and_is_harmless_in_a_comment(load, name, encoding):
    with pytest.raises(InputError, match=r"[Ss]ave (it|the file) as UTF-8"):
        load("LA1-LA2", name, encoding)
    assert load("nobody real", name, encoding).target.name == "LA1-LA2"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("keep_raw_days =\u00a01", "no-break or invisible space"),
        ("\u200bkeep_raw_days = 1", "no-break or invisible space"),
        ("```toml", "Delete the lines"),
        (r'lsl_config = "C:\Users\lsl.cfg"', "single quotes"),
        ("keep_raw_days = 1,5", "decimal point"),
    ],
)
def test_broken_toml_is_refused_with_its_line_and_cause(load, line, hint):
    with pytest.raises(InputError, match=rf"at line \d+.*{hint}"):
        load("keep_raw_days = 1", line)
