"""The manual names only commands, options, files and headings that exist."""

import re
import shlex

import pytest

from tests.cli.test_consistency import ALL, COMMANDS
from tests.manual import PAGES, shell_lines
from tests.paths import ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def flags(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


@each_page
def test_links_lead_somewhere(page):
    def is_broken(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert list(filter(is_broken, links)) == []


@each_page
def test_files_of_the_project_exist(page):
    paths = re.findall(
        r"`((?:monitor|tests|benchmarks|deploy|examples|\.ci)/[\w./-]+)", prose(page)
    )
    modules = re.findall(r"-m ((?:benchmarks|tests)\.[\w.]*\w)", page.read_text("utf-8"))
    paths += [module.replace(".", "/") + ".py" for module in modules]
    assert [path for path in paths if not (ROOT / path).exists()] == []


@each_page
def test_commands_and_their_options_exist(page):
    calls = [m for line in shell_lines(page.read_text("utf-8")) for m in _calls(line)]
    calls += [m for code in re.findall(r"`([^`]+)`", prose(page)) for m in _calls(code)]
    wrong = []
    for words in map(shlex.split, calls):
        words = words[2:] if words[0] == "--home" else words
        name = " ".join(words[:2]) if " ".join(words[:2]) in ALL else words[0]
        if name in ("COMMAND", "--help", "--version"):
            continue
        given = {word.strip("[]") for word in words if re.match(r"\[?--", word)} - {"--help"}
        if name not in ALL or not given <= flags(ALL[name]):
            wrong.append(words)
    assert wrong == []


def _calls(text):
    return re.findall(r"(?<![\w/-])excitability +(?!excitability)([^|>)&]+)", text)


def test_every_option_is_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    options = {flag for each in COMMANDS.values() for flag in flags(each) if flag.startswith("--")}
    assert options - set(re.findall(r"--[a-z-]+", text)) == set()


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(docs/{page.name})" not in prose(readme)] == []
