"""`excitability token`."""

from typing import Annotated

import typer

from monitor.cli.options import AsJson, Home, home_folder
from monitor.cli.output import say, show, show_json


def token(
    context: typer.Context,
    rotate: Annotated[
        bool, typer.Option("--rotate", help="Make a new one. The old one stops working at once.")
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Print the token for the dashboard and the API."""
    from monitor.service.daemon.control import require_owner
    from monitor.service.token import current_token, rotate_token

    folder = home_folder(context, home)
    require_owner(folder, "have its token")  # Else root would make one that the server cannot read.
    text = rotate_token(folder) if rotate else current_token(folder)
    if as_json:
        show_json({"token": text})
    else:
        show(text)
    if rotate:
        say("The old token no longer works, and every browser is logged out.")
