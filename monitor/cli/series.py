"""`excitability series`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from monitor.cli import options
from monitor.cli.importing import DayFirst, FileId, TableFile, identify
from monitor.cli.options import AsJson, Home, PatientId, Zone
from monitor.cli.output import local, say, show, show_json
from monitor.core import clock
from monitor.core.text import counted, listing

app = typer.Typer(
    help="Bring in features that were measured elsewhere.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Spare the search for cycles among a million new objects, which have none."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@app.command("import")
def import_(
    context: typer.Context,
    file: TableFile,
    patient: PatientId,
    timezone: Zone = None,
    day_first: DayFirst = None,
    who: FileId = None,
    name: Annotated[
        str,
        options.option(
            "--series-name", "NAME", "Keep these values apart from other imported ones."
        ),
    ] = "",
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Import rows of time,feature,value[,se]. Doing it twice changes nothing."""
    from monitor.recordings.tables.series import read_series
    from monitor.recordings.tables.sheets import ImportOptions
    from monitor.store.imported_blocks import File
    from monitor.store.imports import import_series
    from monitor.store.patients import ensure_patient

    store = options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person, _without_collecting():
        zone = options.zone_or(timezone, person.zone)
        found, notes = read_series(
            file, ImportOptions(zone, person.zone, who or patient, day_first), clock.now()
        )
        reading = {"timezone": zone.key} | ({"id": who} if who else {})
        if day_first is not None:
            reading["order"] = "day first" if day_first else "month first"
        origin = File(*identify(file), tuple(reading.items()))
        with store.writing() as connection:
            now = clock.now()
            ensure_patient(connection, person, now)
            counts = import_series(connection, person, found, origin, name.strip(), now)
        for note in notes:
            say(f"Note: {note}.")
        blocks = [item for by_start in found.values() for item in by_start.items()]
        features = sorted({feature for _, block in blocks for feature in block.values})
        first, last = min(start for start, _ in blocks), max(block.end for _, block in blocks)
        if as_json:
            read = {"features": features, "start": first, "end": last, "n_series": len(found)}
            values = {fate: counts[fate] for fate in ("new", "unchanged", "removed")}
            values["updated"] = counts["changed"]
            show_json({"patient": person.id, **read, "values": values})
            return
        apart = f", in {len(found)} series" if len(found) > 1 else ""
        show(
            f"Read {listing(features)} from {local(first, person.zone)} to "
            f"{local(last, person.zone)}{apart}."
        )
        if n_removed := counts["removed"]:
            show(f"Removed {counted(n_removed, 'value')} that this file gave with other options.")
        show(
            f"Added {counted(counts['new'], 'value')}; {counts['changed']} changed; "
            f"{counts['unchanged']} already there."
        )
