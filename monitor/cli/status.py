"""`excitability status`."""

from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import typer

from monitor.cli.options import AsJson, Home, home_folder
from monitor.cli.output import local, say, show, show_json
from monitor.core.errors import DaemonError, InputError, StoreError
from monitor.core.home import SITE_FILE


def status(context: typer.Context, as_json: AsJson = False, home: Home = None) -> None:
    """Show the state of each bed and webhook.

    The exit status is 0 only while the daemon runs.
    """
    from monitor.service.daemon import control

    folder, beds = home_folder(context, home), None
    try:
        beds = control.ask(folder, {"command": "status"})["beds"]
    except control.NotRunningError as error:
        say(str(error))
    except DaemonError:
        if as_json:
            show_json({"running": None, "armed": None, "beds": [], "webhooks": _webhooks(folder)})
        raise
    if as_json:
        show_json(_document(beds) | {"webhooks": _webhooks(folder)})
    else:
        show_beds(beds, as_json)
        for webhook in _webhooks(folder) or ():
            _show_webhook(**webhook)
    raise typer.Exit(1 if beds is None else 0)


def _webhooks(home: Path) -> list[dict[str, Any]] | None:
    """Give None if their state is unknown. That must not hide the state of the beds."""
    from monitor.core.settings.loading import read_toml

    try:
        # Most of this command's time would go into importing what follows.
        if not (home / SITE_FILE).is_file() or "webhooks" not in read_toml(home / SITE_FILE):
            return []
        from monitor.service.webhooks.health import endpoint_health
        from monitor.service.webhooks.site import load_webhooks

        return [each._asdict() for each in endpoint_health(load_webhooks(home))]
    except (InputError, StoreError, OSError) as error:
        say(f"The state of the webhooks is unknown. {error}")
        return None


def _show_webhook(name: str, state: str, n_pending: int, n_failed: int, error: str | None) -> None:
    words = state if state == "ok" else state.upper().replace("_", " ")
    words += f" ({error})" * bool(error)
    show(f"Webhook {name}: {words}. {n_pending} pending, {n_failed} failed.")
    if state == "no_sender":
        show("  Alerts wait until `excitability run` or `excitability serve` sends them.")
    if n_failed or state == "disabled":
        show("  See `excitability webhooks failures`. `excitability webhooks resend` tries again.")


def _document(beds: list[dict[str, Any]] | None) -> dict[str, Any]:
    armed = any(bed["armed"] for bed in beds or ())
    return {"running": beds is not None, "armed": armed, "beds": beds or []}


def show_beds(beds: list[dict[str, Any]] | None, as_json: bool) -> None:
    """Print the state of beds; None stands for no daemon."""
    if as_json:
        show_json(_document(beds))
        return
    for bed in beds or ():
        _show_bed(bed)


def _show_bed(bed: dict[str, Any]) -> None:
    def time(text: str) -> str:
        return local(datetime.fromisoformat(text), ZoneInfo(bed["timezone"]), "seconds")

    name = bed["patient"] + f" ({bed['mode']})" * (bed["mode"] != "patient")
    if bed["armed"]:
        show(f"{name}: ARMED by {bed['operator']} until {time(bed['until'])}")
    else:
        show(f"{name}: disarmed. {bed['reason']}")
    last, given, most = bed["last_block"], bed["pulses_24h"], bed["max_pulses_per_24h"]
    reason = last and last["reason"] not in (None, bed["reason"]) and f": {last['reason']}"
    lines = {
        "WARNING": bed["warning"],
        "WAITING": bed["question"]
        and f"`excitability confirm` that {' and '.join(bed['question'])}",
        "Schedule": bed["schedule"] + f": {bed['dose']}" * bool(bed["dose"]),
        "Last block": last and f"{time(last['time'])}, {last['outcome']}{reason or ''}",
        "Next block": bed["next_block"] and time(bed["next_block"]),
        "Last 24 h": most and f"{'an unknown number' if given is None else given} of {most} pulses",
    }
    for title, text in lines.items():
        if text:
            show(f"  {title:<10}  {text}")
