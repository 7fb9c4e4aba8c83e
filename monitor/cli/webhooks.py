"""`excitability webhooks`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.options import AsJson, Home, UnusedHome, home_folder, option
from monitor.cli.output import as_text, say, show, show_json, show_table
from monitor.core import clock
from monitor.core.text import counted

if TYPE_CHECKING:
    from monitor.service.webhooks.health import Undelivered

app = typer.Typer(
    help="Send alerts to other programs, and see what they missed.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_NONE_LEFT = "No message is pending, and none has failed."
_Name = Annotated[
    str | None,
    option("--endpoint", "NAME", "The name of one of site.toml's [[webhooks]]. Default: all."),
]
_Ids = Annotated[
    list[str] | None,
    typer.Argument(metavar="[ID]...", help="As `failures` lists them. Default: all."),
]


@app.command()
def secret(as_json: AsJson = False, home: UnusedHome = None) -> None:
    """Print a new secret, for site.toml and the consumer."""
    from monitor.alerts.endpoints import new_secret

    if as_json:
        show_json({"secret": new_secret()})
    else:
        show(new_secret())


@app.command()
def example(home: UnusedHome = None) -> None:
    """Print a consumer in Python, to copy and change."""
    from importlib.resources import files

    print((files("monitor.alerts") / "example_consumer.py").read_text("utf-8"), end="")


@app.command()
def schema(as_json: AsJson = False, home: UnusedHome = None) -> None:
    """Print the JSON Schema of the payloads."""
    from monitor.alerts.messages import json_schema

    show_json(json_schema())


@app.command()
def test(
    context: typer.Context, endpoint: _Name = None, as_json: AsJson = False, home: Home = None
) -> None:
    """Send each endpoint a signed message about no patient."""
    from monitor.alerts.messages import trial
    from monitor.alerts.posting import post
    from monitor.service.webhooks.site import load_webhooks

    errors = {
        each.name: post(each, trial(clock.now()), clock.now()).error
        for each in load_webhooks(home_folder(context, home)).named(endpoint)
    }
    if as_json:
        found = [{"name": name, "delivered": not why, "error": why} for name, why in errors.items()]
        show_json({"webhooks": found})
    else:
        for name, error in errors.items():
            show(f"{name}: {f'failed: {error}' if error else 'delivered'}")
    if any(errors.values()):
        say("Check that the consumer runs at the url in site.toml, and has the same secret.")
        raise typer.Exit(1)


@app.command()
def failures(
    context: typer.Context, endpoint: _Name = None, as_json: AsJson = False, home: Home = None
) -> None:
    """List the messages that are still pending, or have failed."""
    from monitor.service.webhooks.health import undelivered
    from monitor.service.webhooks.site import load_webhooks

    webhooks = load_webhooks(home_folder(context, home))
    webhooks.named(endpoint)
    messages = [each for each in undelivered(webhooks) if endpoint in (None, each.endpoint)]
    if as_json:
        show_json({"messages": as_documents(messages)})
    elif messages:
        show_undelivered(messages)
    else:
        say(_NONE_LEFT)


@app.command()
def resend(
    context: typer.Context,
    ids: _Ids = None,
    endpoint: _Name = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Send pending and failed messages again.

    They keep their ids. An endpoint that was disabled is enabled.
    """
    from monitor.service.daemon.logs import logging_to
    from monitor.service.webhooks import resending
    from monitor.service.webhooks.site import load_webhooks

    webhooks = load_webhooks(home_folder(context, home))
    with logging_to(lambda line: None):  # The table tells what failed.
        n_queued, left = resending.resend(webhooks, endpoint, ids or (), clock.Clock())
    n_delivered = None if left is None else max(n_queued - len(left), 0)
    if as_json:
        messages = None if left is None else as_documents(left)
        show_json({"n_queued": n_queued, "n_delivered": n_delivered, "messages": messages})
    elif not n_queued and not left:
        say(_NONE_LEFT)
    elif left is None:
        show(f"Queued {counted(n_queued, 'message')} for the running sender.")
    else:
        show(f"Delivered {n_delivered} of {counted(n_queued, 'message')}.")
        show_undelivered(left)
    if left:
        say("`excitability run` and `excitability serve` keep trying those that are pending.")
        raise typer.Exit(1)


def as_documents(messages: Sequence["Undelivered"]) -> list[dict[str, Any]]:
    return [
        {
            "endpoint": each.endpoint,
            "id": each.id,
            "type": each.type,
            "patient": each.patient,
            "time": as_text(each.time),
            "state": "failed" if each.failed else "pending",
            "n_attempts": each.attempts,
            "error": each.error,
        }
        for each in messages
    ]


def show_undelivered(messages: Sequence["Undelivered"]) -> None:
    header = "Endpoint", "Id", "Type", "Patient", "Time", "State", "Attempts", "Error"
    documents = as_documents(messages)
    if rows := [["-" if cell is None else cell for cell in each.values()] for each in documents]:
        show_table(header, rows)
