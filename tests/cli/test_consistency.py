"""The conventions of docs/commands.md, held for every command."""

import inspect
import re
from collections import defaultdict
from typing import get_args, get_type_hints

import pytest
import typer

from monitor import cli
from tests.manual import section

WITHOUT_JSON = {
    "export": "it prints CSV",
    "run": "it runs until it is stopped",
    "serve": "it runs until it is stopped",
    "emulate": "it runs until it is stopped, and prints a line of JSON for each pulse",
    "replay": "it runs until it is stopped",
    "webhooks example": "it prints a program",
}
OTHER_MEANINGS = {
    ("report", "--output"): "it writes one file, where the others fill a folder",
    ("demo", "--seed"): "a random seed, where that of `targets` is a region of the brain",
}


def below(group, prefix=""):
    for word, command in group.commands.items():
        yield prefix + word, command
        if hasattr(command, "commands"):
            yield from below(command, f"{prefix}{word} ")


ALL = dict(below(typer.main.get_command(cli.app)))
GROUPS = [name for name, command in ALL.items() if hasattr(command, "commands")]
COMMANDS = {name: command for name, command in ALL.items() if name not in GROUPS}
PARAMETERS = [(name, each) for name, command in COMMANDS.items() for each in command.params]
OPTIONS = [(name, each) for name, each in PARAMETERS if each.param_type_name == "option"]


def kind(name, option):
    """Give the type within an optional or a list."""
    hint = get_type_hints(inspect.unwrap(COMMANDS[name].callback))[option.name]
    while get_args(hint):
        hint = get_args(hint)[0]
    return hint.__name__


def lacking(flag):
    return set(COMMANDS) - {name for name, option in OPTIONS if flag in option.opts}


def test_an_option_has_one_type_and_one_metavar():
    uses = defaultdict(lambda: defaultdict(list))
    for name, option in OPTIONS:
        if not option.hidden and (name, option.opts[0]) not in OTHER_MEANINGS:
            uses[option.opts[0]][kind(name, option), option.metavar].append(name)
    assert {flag: dict(ways) for flag, ways in uses.items() if len(ways) > 1} == {}
    assert set(OTHER_MEANINGS) <= {(name, option.opts[0]) for name, option in OPTIONS}


def test_every_option_and_argument_has_a_sentence_of_help():
    shown = [(name, each) for name, each in PARAMETERS if not each.hidden]
    assert [(name, each.name) for name, each in shown if not (each.help or "").endswith(".")] == []


def test_a_value_has_a_metavar_or_its_choices():
    plain = [(name, each) for name, each in OPTIONS if kind(name, each) in ("str", "int", "float")]
    assert [(name, each.name) for name, each in plain if not each.metavar] == []


def test_every_command_takes_json_or_has_a_reason():
    assert lacking("--json") == set(WITHOUT_JSON)


def test_every_command_takes_home():
    assert lacking("--home") == set()


@pytest.mark.parametrize("group", ["", *GROUPS])
def test_help_gives_each_summary_whole_on_one_line_of_80_columns(run, monkeypatch, group):
    monkeypatch.setenv("COLUMNS", "80")
    lines = {" ".join(line.split()) for line in run(f"{group} --help").out.splitlines()}
    expected = {
        f"{name.split()[-1]} {re.split(r'(?<=[.])[ ]', ' '.join(command.help.split()))[0]}"
        for name, command in ALL.items()
        if name.rpartition(" ")[0] == group
    }
    assert expected
    assert expected - lines == set()


def test_the_manual_lists_every_command_and_those_without_json():
    def named(text):
        return set(re.findall(r"`([a-z][a-z -]*)`", text))

    rows = section("docs/commands.md", "All commands").splitlines()
    assert named("".join(row.split("|")[1] for row in rows if "|" in row)) == set(COMMANDS)
    assert named(section("docs/commands.md", "JSON")) & set(COMMANDS) == set(WITHOUT_JSON)
