"""`excitability inspect`."""

import os
import shlex
import subprocess
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli.options import AsJson, UnusedHome, Zone
from monitor.cli.output import local, say, show, show_json, show_table
from monitor.core.text import counted, listing

if TYPE_CHECKING:
    from monitor.recordings.inspection import Suggestion

_MOST_EVENTS = 20


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording, or a folder of them.")],
    timezone: Zone = None,
    as_json: AsJson = False,
    home: UnusedHome = None,
) -> None:
    """Say what a recording holds, and which schedule would fit."""
    from monitor.core.clock import find_zone, to_utc
    from monitor.core.settings.loading import shipped
    from monitor.recordings.formats.readers import is_folder, open_recording
    from monitor.recordings.inspection import first_recording, inspect_recording
    from monitor.service.pipeline import load_schedule

    zone = find_zone(timezone)
    recording = first_recording(file) if is_folder(file) else open_recording(file)
    if is_folder(file):
        say("Note: this is a folder, so its first recording is shown.")
    found = inspect_recording(recording, [load_schedule(name) for name in shipped("schedule")])
    assumed = (
        f" (local time, taken as {zone.key})" if found.start and not found.start.tzinfo else ""
    )
    found = replace(found, start=found.start and to_utc(found.start, zone))
    choices = [_options(each, found.needs_unit, timezone) for each in found.suggestions]
    commands = [_command("measure", found.file, *options) for options in choices]
    if as_json:
        document = asdict(found)
        for suggestion, command in zip(document["suggestions"], commands, strict=True):
            suggestion["command"] = command
        show_json(document)
        return
    facts = [
        ("File", f"{found.file} ({found.format})"),
        ("Start", local(found.start, zone, "seconds") + assumed if found.start else "unknown"),
    ]
    if found.channels:
        facts += [
            ("Length", f"{found.duration_s:.1f} s in {counted(found.n_segments, 'segment')}"),
            ("EEG", f"{len(found.channels)} at {found.sfreq:g} Hz: {listing(found.channels)}"),
        ]
    if found.left_out:
        facts.append(
            ("Left out", listing(f"{name} ({why})" for name, why in found.left_out.items()))
        )
    show_table((), facts + [("Note", note) for note in found.notes])
    show()
    events = [(e.label, e.count, e.median_interval_s or "-") for e in found.events[:_MOST_EVENTS]]
    show_table(("Event", "Count", "Median interval, s") if events else ("No markers.",), events)
    if len(found.events) > _MOST_EVENTS:
        show(f"and {len(found.events) - _MOST_EVENTS} more, which --json lists")
    for each, command in zip(found.suggestions, commands, strict=True):
        show(f"\n{each.why[0].upper()}{each.why[1:]}:\n  {command}")
    if choices:
        whole = str(file) if is_folder(file) else found.file
        start = [] if found.start or is_folder(file) else ["--start", "YYYY-MM-DDThh:mm"]
        command = _command("backfill", whole, "--patient", "ID", *choices[0], *start)
        show(f"\nThen store the results, with the options that fitted. For example:\n  {command}")


def _options(suggestion: "Suggestion", needs_unit: bool, timezone: str | None) -> list[str]:
    values = {
        "--schedule": suggestion.schedule,
        "--event": suggestion.event,
        "--rate": suggestion.rate_hz,
        "--unit": "uV" if needs_unit else None,
        "--timezone": timezone,
    }
    return [word for name, value in values.items() if value for word in (name, str(value))]


def _command(*words: str) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["excitability", *words])
