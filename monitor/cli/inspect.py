"""`excitability inspect`."""

import os
import shlex
import subprocess
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.options import AsJson, UnusedHome, Zone
from monitor.cli.output import local, show, show_json, show_table
from monitor.core.text import counted, listing

_MOST_EVENTS = 20


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording.")],
    timezone: Zone = None,
    as_json: AsJson = False,
    home: UnusedHome = None,
) -> None:
    """Say what a recording holds, and which schedule and event would fit."""
    from monitor.core.clock import find_zone, to_utc
    from monitor.core.settings import shipped
    from monitor.recordings.formats import open_recording
    from monitor.recordings.inspection import inspect_recording
    from monitor.service.pipeline import load_schedule

    zone = find_zone(timezone)
    found = inspect_recording(open_recording(file), [load_schedule(s) for s in shipped("schedule")])
    assumed = (
        f" (local time, taken as {zone.key})" if found.start and not found.start.tzinfo else ""
    )
    found = replace(found, start=found.start and to_utc(found.start, zone))
    if as_json:
        show_json(asdict(found))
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
    for each in found.suggestions:
        words = ["excitability", "measure", found.file, "--schedule", each.schedule]
        words += ["--event", each.event] if each.event else []
        words += ["--rate", str(each.rate_hz)] if each.rate_hz else []
        command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
        show(f"\n{each.why[0].upper()}{each.why[1:]}:\n  {command}")
