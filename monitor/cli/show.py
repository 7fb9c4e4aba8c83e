"""`excitability show`."""

from typing import Annotated

import typer

from monitor.cli import output
from monitor.cli.options import AsJson, UnusedHome
from monitor.core.errors import InputError


def show(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")] = None,
    as_json: AsJson = False,
    home: UnusedHome = None,
) -> None:
    """List the shipped schedules and models, or print one to edit."""
    from monitor.core.settings.loading import read_table, shipped, unknown

    files = {
        name: (kind, path) for kind in ("schedule", "model") for name, path in shipped(kind).items()
    }
    if name is not None and name not in files:
        raise InputError(unknown("schedule or model", name, list(files)))
    entries = {
        each: {"name": each, "kind": kind, "description": read_table(path)["description"]}
        for each, (kind, path) in files.items()
    }
    if name is None and as_json:
        output.show_json({"shipped": list(entries.values())})
    elif name is None:
        output.show_table(("Name", "Kind", "For"), [[*each.values()] for each in entries.values()])
    elif as_json:
        output.show_json(entries[name] | {"settings": read_table(files[name][1])})
    else:
        print(files[name][1].read_text("utf-8"), end="")
