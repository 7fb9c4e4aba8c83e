"""`excitability patient`."""

from itertools import groupby
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import typer

from monitor.cli.asking import Yes, require_typed
from monitor.cli.options import AsJson, Home, PatientId, known_patient, open_store, option
from monitor.cli.output import local, say, show, show_json, show_table
from monitor.core import clock
from monitor.core.errors import InputError
from monitor.core.text import counted, listing

app = typer.Typer(
    help="List, correct, export or erase patients.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command("list")
def list_(context: typer.Context, as_json: AsJson = False, home: Home = None) -> None:
    """List the patients, with how much is stored of each."""
    from monitor.store.care.belongings import summary
    from monitor.store.history import all_patients

    with open_store(context, home, create=False).reading() as connection:
        found = {each: summary(connection, each) for each in all_patients(connection)}
    if as_json:
        show_json({"patients": list(found.values())})
        return
    rows = [
        (
            person.id + " (simulated)" * person.simulated,
            *(facts[key] for key in ("timezone", "n_blocks")),
            *(local(facts[key], person.zone) if facts[key] else "-" for key in ("first", "last")),
            *(facts[key] for key in ("n_attacks", "n_pulses")),
        )
        for person, facts in found.items()
    ]
    show_table(("Patient", "Time zone", "Blocks", "From", "To", "Attacks", "Pulses"), rows)


@app.command()
def export(
    context: typer.Context,
    patient: PatientId,
    output: Annotated[Path, option("--output", "FOLDER", "A new or empty folder.")],
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Write all that is held of a patient to a folder."""
    from monitor.service.care.patients import exporting
    from monitor.web.report import write_report

    store, person = known_patient(context, home, patient)
    with exporting(store, person, output) as own:
        write_report(own, person, clock.now(), own.path.with_name("report.html"))
    if as_json:
        show_json({"patient": person.id, "output": output})
    else:
        show(f"Exported {person.id} to {output}.")
    say("It lacks the recordings and diaries that were read in, and the daemon's log.")


@app.command()
def erase(
    context: typer.Context,
    patient: PatientId,
    yes: Yes = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Erase a patient for good. That includes their ledger, audit log and raw blocks."""
    from monitor.service.care import patients
    from monitor.store.care.belongings import summary

    store, person = known_patient(context, home, patient)
    with store.reading() as connection:
        facts = summary(connection, person)
    what = listing(counted(facts[f"n_{noun}s"], noun) for noun in ("block", "attack", "pulse"))
    question = f"This erases all of {person.id} ({what}), and cannot be undone."
    left = patients.erase(
        store, person, clock.Clock(), lambda: require_typed(person.id, question, yes)
    )
    if as_json:
        show_json({"erased": facts, "still_named_in": left})
    else:
        show(f"Erased {person.id}: {what}.")
        if left:
            show("\n  ".join(["Still named in these, which are yours to remove:", *map(str, left)]))
    if facts["n_pulses"]:
        say("The 24-hour limit of this id starts from zero.")
    say(
        "Out of reach: backups, exports and reports; the recordings and diaries that were read in; "
        "logs; what webhooks have received; and what the disk keeps of deleted files."
    )


@app.command()
def set_timezone(
    context: typer.Context,
    zone: Annotated[str, typer.Argument(metavar="ZONE", help="Such as Europe/Amsterdam.")],
    patient: PatientId,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Correct a patient's time zone. Stored moments stay, and the diary's dates stay dates."""
    from monitor.service.care.home import without_bed
    from monitor.service.care.patients import site_names
    from monitor.store.care.amending import change_zone

    new, (store, person) = clock.find_zone(zone), known_patient(context, home, patient)
    old = person.zone.key
    if is_change := new.key != old:
        with without_bed(store.path.parent, person), store.writing() as connection:
            change_zone(connection, person, new, clock.now())
    if as_json:
        show_json({"patient": person.id, "timezone": new.key, "previous_timezone": old})
    elif is_change:
        show(f"{person.id} is now in {new.key}, and was in {old}.")
    else:
        show(f"{person.id} is in {new.key} already.")
    if not is_change:
        return
    say(
        "Stored times have not moved. If files were read in the wrong zone, run their `backfill` "
        f"or `import` again with --timezone {new.key}. Then run `forecast`, which learns anew."
    )
    if site_names(store.path.parent, person):
        say(f'Set the bed\'s timezone = "{new.key}" in site.toml, or the daemon will not start.')


@app.command()
def remove_blocks(
    context: typer.Context,
    patient: PatientId,
    source: Annotated[
        Path | None, option("--source", "PATH", "Those from this file, or from within this folder.")
    ] = None,
    series: Annotated[
        list[int] | None, option("--series", "N", "As `export series` has it. May be repeated.")
    ] = None,
    block: Annotated[
        list[int] | None, option("--block", "N", "As `export blocks` has it. May be repeated.")
    ] = None,
    yes: Yes = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Remove blocks that were stored in the wrong place.

    That may be the wrong patient, schedule or site. They must meet all the options that are given.
    A later backfill can store them again.
    """
    from monitor.service.backfill.recording import storable
    from monitor.store.care import amending

    if not (source or series or block):
        raise InputError("Say which blocks, with --source, --series or --block.")
    store, person = known_patient(context, home, patient)
    with store.reading() as connection:
        path = storable(str(source.resolve())) if source else None
        chosen = amending.choose_blocks(connection, person, series or (), block or (), path)
    unmet = [f"--series {n}" for n in set(series or ()) - {row.series for row in chosen}]
    unmet += [f"--block {n}" for n in set(block or ()) - {row.id for row in chosen}]
    if unmet or not chosen:
        raise InputError(
            f"No block of {person.id} fits {listing(unmet) or f'--source {path}'}, so nothing "
            f"changed. `excitability export blocks --patient {person.id}` lists them."
        )
    if not as_json:
        _show_blocks(chosen, person.zone)
    require_typed("yes", f"Remove {counted(len(chosen), 'block')} of {person.id}?", yes)
    amending.remove_blocks(store, person, chosen, clock.now())
    if as_json:
        show_json({"patient": person.id, "removed": [row.id for row in chosen]})
    else:
        show(f"Removed {counted(len(chosen), 'block')}.")
    say("Issued forecasts stand. The next `forecast` learns anew, as a new track.")


def _show_blocks(blocks: list[Any], zone: ZoneInfo) -> None:
    rows = []
    for number, (*own,) in groupby(blocks, lambda row: row.series):
        span = local(own[0].start, zone), local(own[-1].end, zone)
        files = listing(dict.fromkeys(Path(row.source).name for row in own), 2)
        rows.append((number, own[0].schedule, own[0].condition, len(own), *span, files))
    show_table(("Series", "Schedule", "Condition", "Blocks", "From", "To", "Files"), rows)
