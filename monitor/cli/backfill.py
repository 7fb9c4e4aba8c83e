"""`excitability backfill`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import options
from monitor.cli.options import AsJson, Events, Home, PatientId, Rate, ScheduleName, Unit, Zone
from monitor.cli.output import say, show, show_json, show_table, with_progress
from monitor.core.errors import InputError
from monitor.core.measurement import FLAG_MEANINGS, Flag
from monitor.core.text import counted, listing

if TYPE_CHECKING:
    from monitor.service.backfill import FileResult

_FATES = ("new", "updated", "unchanged")


def backfill(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Recordings or folders.")],
    patient: PatientId,
    schedule: ScheduleName,
    event: Events = None,
    timezone: Zone = None,
    unit: Unit = None,
    rate: Rate = None,
    start: Annotated[
        str | None, options.option("--start", "TIME", "When the one given recording started.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Measure recordings into the store. Doing it twice changes nothing."""
    from monitor.core import clock
    from monitor.recordings.blocks import Reading
    from monitor.service.backfill import Backfill, find_files
    from monitor.service.pipeline import load_schedule
    from monitor.store.series import count_series

    plan = load_schedule(schedule, rate)
    if start and (len(paths) > 1 or paths[0].is_dir()):
        raise InputError("--start dates one recording. Give one file at a time.")
    started = clock.parse_time(start, "--start") if start else None
    files, results = find_files(paths)
    store = options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person:
        zone = options.zone_or(timezone, person.zone)
        reading = Reading(zone, event or (), unit, started)
        job = Backfill(store, person, plan, reading, clock.now(), zone_was_given=bool(timezone))
        results += job.add_files(files, partial(with_progress, description="Measuring"))
    outcomes = Counter(result.outcome for result in results)
    if not outcomes["done"] + outcomes["refused"]:
        raise InputError(
            f"{listing(paths)}: no recording found. `excitability inspect FILE` says why a file "
            "is not one."
        )
    _report(results, as_json)
    with store.reading() as connection:
        if (count := count_series(connection, person, plan)) > 1:
            say(
                f"Note: the patient has {count} series of {plan.name}, as channels, events or "
                "settings differ. `excitability export series` shows how."
            )
    if outcomes["refused"]:
        only_refusals = not any(path.is_dir() for path in paths) and not outcomes["done"]
        raise typer.Exit(2 if only_refusals else 1)


def _report(results: list["FileResult"], as_json: bool) -> None:
    for note, count in Counter(note for result in results for note in result.notes).items():
        say(f"Note, for {counted(count, 'file')}: {note}.")
    for flag, count in sum((result.flags for result in results), Counter()).items():
        say(f"Flag {flag}, on {counted(count, 'block')}: {FLAG_MEANINGS[Flag(flag)]}.")
    for result in results:
        if result.outcome == "refused":
            say(f"Error: {result.reason}")
    totals = {fate: sum(result.blocks[fate] for result in results) for fate in _FATES}
    if as_json:
        show_json({"blocks": totals, "files": [vars(result) for result in results]})
        return
    rows = [(result.outcome, result.blocks.total() or "", result.file) for result in results]
    show_table(("Outcome", "Blocks", "File"), rows)
    show(f"Blocks: {listing(f'{count} {fate}' for fate, count in totals.items())}.")
