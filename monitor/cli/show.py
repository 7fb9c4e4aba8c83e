"""`excitability show`."""

from typing import Annotated

import typer

from monitor.cli import output
from monitor.cli.options import UnusedHome
from monitor.core.errors import InputError


def show(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")] = None,
    home: UnusedHome = None,
) -> None:
    """List the shipped schedules and models, or print one to copy and edit."""
    from monitor.core.settings.loading import read_table, shipped, unknown

    files = {
        name: (kind, path) for kind in ("schedule", "model") for name, path in shipped(kind).items()
    }
    if name is None:
        rows = [
            (name, kind, read_table(path)["description"]) for name, (kind, path) in files.items()
        ]
        output.show_table(("Name", "Kind", "For"), rows)
    elif name in files:
        print(files[name][1].read_text("utf-8"), end="")
    else:
        raise InputError(unknown("schedule or model", name, list(files)))
