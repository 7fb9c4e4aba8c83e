"""`excitability threshold`."""

import typer

app = typer.Typer(help="Not built yet.")
