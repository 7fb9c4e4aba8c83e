"""Ask before doing what cannot be undone."""

import sys
from typing import Annotated

import typer

from monitor.cli.output import say
from monitor.core.errors import InputError

Yes = Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation.")]


def require_typed(word: str, question: str, is_waived: bool) -> None:
    if not is_waived:
        say(f"{question} Type {word} to go on.")
        if sys.stdin.readline().strip().casefold() != word.casefold():
            raise InputError("Not confirmed, so nothing changed. A script can give --yes.")
