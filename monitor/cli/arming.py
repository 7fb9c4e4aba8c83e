"""`excitability arm`, `confirm` and `disarm`."""

import signal
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.options import AsJson, Home, PatientId, home_folder, option
from monitor.cli.output import say, show, show_json
from monitor.cli.status import show_beds
from monitor.core.errors import DaemonError, InputError
from monitor.core.home import SITE_FILE

Operator = Annotated[str, option("--operator", "NAME", "Your name, for the audit log.")]
_CONNECTING_S = 90.0
_FOLLOW_S = 0.25


def arm(
    context: typer.Context,
    patient: PatientId,
    operator: Operator,
    hours: Annotated[float, option("--hours", "HOURS", "For how long, from now.")],
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Let the running daemon stimulate a patient.

    On a bed that is armed already, this sets a new end.
    """
    bed = _arm(home_folder(context, home), patient, {"operator": operator, "hours": hours})
    show_beds([bed], as_json)
    if bed["armed"] and not bed["next_block"]:
        say("Note: no further block fits within those hours and outside the quiet ones.")


def confirm(
    context: typer.Context,
    patient: PatientId,
    operator: Operator,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Answer the question that a block waits for.

    A block asks when a person must turn the coil or set a dial.
    """
    from monitor.service.daemon import control

    folder = home_folder(context, home)
    control.require_owner(folder, "confirm")
    (bed,) = control.ask(folder, {"command": "status", "patient": patient})["beds"]
    if not bed["question"]:
        raise InputError(f"The daemon asks nothing about {bed['patient']} now.")
    _agree(bed["patient"], bed["question"])
    request = {"command": "confirm", "patient": patient, "operator": operator}
    show_beds([control.ask(folder, request | {"steps": bed["question"]})], as_json)


def disarm(
    context: typer.Context,
    patient: Annotated[str | None, option("--patient", "ID", "Default: every bed.")] = None,
    operator: Annotated[str | None, option("--operator", "NAME", "For the audit log.")] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Stop stimulation before its next pulse."""
    from monitor.service.daemon import control

    folder = home_folder(context, home)
    request = {"command": "disarm", "patient": patient, "operator": operator}
    try:
        beds = control.ask(folder, request, control.DISARM_S)["beds"]
    except control.NotRunningError as error:
        show_beds(None, as_json)
        if isinstance(error, control.CrashedError):
            raise
        if not (folder / SITE_FILE).exists():  # A wrong --home must not pass for a stop.
            raise DaemonError(
                f"{folder} has no daemon and no site. Did you mean another --home?"
            ) from None
        say(f"No daemon runs in {folder}, so nothing is armed.")
        return
    show_beds(beds, as_json)
    raise typer.Exit(0 if all(bed["device_is_safe"] for bed in beds) else 1)


def attend(folder: Path, patient: str, operator: str, task: dict[str, Any], as_json: bool) -> None:
    """Have the daemon do a task, and follow it. If this is broken off, the bed is disarmed."""
    from monitor.service.daemon import control

    own = {"patient": patient, "operator": operator}
    bed = _arm(folder, patient, {"operator": operator, "task": task})
    arming, n_shown = bed["task"]["arming"], 0
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {number: signal.signal(number, signal.default_int_handler) for number in endings}
    try:
        say("It has begun. Ctrl-C stops it.")
        while (progress := bed["task"]) and progress["arming"] == arming:
            for line in progress["lines"][n_shown:]:
                say(line)
            n_shown = len(progress["lines"])
            if progress["ending"]:
                break
            if steps := bed["question"]:
                _agree(patient, steps)
                control.ask(folder, own | {"command": "confirm", "steps": steps})
            time.sleep(_FOLLOW_S)
            (bed,) = control.ask(folder, own | {"command": "status"})["beds"]
        else:
            raise DaemonError("It has ended. `excitability export blocks` says how.")
    except BaseException:
        (bed,) = control.ask(folder, own | {"command": "disarm"}, control.DISARM_S)["beds"]
        say(bed["warning"] or "Stopped. The bed is disarmed.")
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if bed["warning"]:
        say(f"WARNING: {bed['warning']}")
    if as_json:
        show_json({"found": progress["found"], "message": progress["ending"]})
    else:
        (show if progress["found"] else say)(progress["ending"])
    raise typer.Exit(0 if progress["found"] else 1)


def _arm(folder: Path, patient: str, request: dict[str, Any]) -> dict[str, Any]:
    from monitor.service.daemon import control

    control.require_owner(folder, "arm")
    request = request | {"command": "arm", "patient": patient}
    bed = control.ask(folder, request | {"steps": []}, _CONNECTING_S)
    while "patient" not in bed:  # It has a question first, and another if things change meanwhile.
        _agree(patient, bed["question"])
        bed = control.ask(folder, request | {"steps": bed["question"]}, _CONNECTING_S)
    return bed


def _agree(patient: str, steps: list[str]) -> None:
    say(f"At the bed of {patient}, make sure that:")
    for step in steps:
        say(f"  - {step}")
    say("Is that so? Type yes to go on.")
    if sys.stdin.readline().strip().casefold() not in ("y", "yes"):
        raise InputError("Not confirmed, so nothing changed.")
