"""`excitability diary`."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from monitor.cli import options
from monitor.cli.importing import DayFirst, FileId, TableFile, identify
from monitor.cli.options import AsJson, Home, PatientId, Zone
from monitor.cli.output import as_text, local, say, show, show_json, show_table
from monitor.core import clock
from monitor.core.diary import Attack, Cover, Diary, Span, extent, typed_time
from monitor.core.errors import InputError
from monitor.core.text import counted, listing

if TYPE_CHECKING:
    from monitor.store.database import Store
    from monitor.store.patients import Patient

app = typer.Typer(
    help="Keep attacks, and the days that the diary covers.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Onset = Annotated[
    str | None,
    typer.Argument(
        metavar="[ONSET]", help="2024-07-01T23:10, a date if the time is unknown, or now."
    ),
]
Covers = Annotated[
    tuple[str, str] | None,
    options.option(
        "--covers", "FIRST LAST", "Days or times between which no attack went unwritten."
    ),
]


@app.command()
def add(
    context: typer.Context,
    patient: PatientId,
    onset: Onset = None,
    covers: Covers = None,
    timezone: Zone = None,
    home: Home = None,
) -> None:
    """Add an attack, or say that the diary was kept for some days."""
    store = options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person:
        entry = _typed_entry(onset, covers, timezone, person.zone)
        if any(item[0] > clock.now() for item in (*entry.attacks, *entry.spans)):
            raise InputError("That is in the future. Check the date and --timezone.")
        _store(store, person, entry, None)


@app.command("import")
def import_(
    context: typer.Context,
    file: TableFile,
    patient: PatientId,
    timezone: Zone = None,
    day_first: DayFirst = None,
    who: FileId = None,
    covers: Covers = None,
    home: Home = None,
) -> None:
    """Import a list of onsets, or a row a day. Doing it twice changes nothing."""
    from monitor.recordings.tables.diary import read_diary
    from monitor.recordings.tables.sheets import ImportOptions

    store = options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person:
        zone = options.zone_or(timezone, person.zone)
        diary, notes = read_diary(
            file, ImportOptions(zone, person.zone, who or patient, day_first), clock.now()
        )
        if covers:
            closed = tuple(attack._replace(keeps_open=False) for attack in diary.attacks)
            diary = Diary(closed, _typed_entry(None, covers, timezone, person.zone).spans)
        for note in notes:
            say(f"Note: {note}.")
        _store(store, person, diary, file)


@app.command("list")
def list_(
    context: typer.Context, patient: PatientId, as_json: AsJson = False, home: Home = None
) -> None:
    """List the attacks, and the time that is covered."""
    from monitor.store.diaries import load_diary

    store, person = options.known_patient(context, home, patient)
    with store.reading() as connection:
        diary = load_diary(connection, person)
    if as_json:
        attacks = [{"onset": attack.onset(person.zone)} for attack in diary.attacks]
        show_json({"attacks": attacks, "covers": [span._asdict() for span in diary.spans]})
        return
    _show_attacks(diary, person.zone)
    _show_cover(diary, person.zone)


@app.command()
def remove(
    context: typer.Context,
    patient: PatientId,
    onset: Onset = None,
    covers: Covers = None,
    timezone: Zone = None,
    home: Home = None,
) -> None:
    """Remove an attack, or the cover of some days. Issued forecasts stand."""
    from monitor.store.diaries import remove_attack, remove_cover

    store, person = options.known_patient(context, home, patient)
    entry = _typed_entry(onset, covers, timezone, person.zone)
    with store.writing() as connection:
        if entry.attacks and not remove_attack(connection, person, entry.attacks[0]):
            raise InputError(
                f"There is no attack at {onset}. Copy one from `excitability diary list`."
            )
        for span in entry.spans:
            remove_cover(connection, person, span)
    show("Removed.")


def _show_attacks(diary: Diary, zone: ZoneInfo) -> None:
    """Print each attack as `diary remove` takes it."""
    onsets = (attack.onset(zone) for attack in diary.attacks)
    rows = [(local(each, zone, "auto") if isinstance(each, datetime) else each,) for each in onsets]
    show_table((counted(len(rows), "attack"),), rows)


def _show_cover(diary: Diary, zone: ZoneInfo) -> None:
    for span in diary.spans:
        words = {Cover.STATED: "Covered", Cover.IMPLIED: "Listed", Cover.UNKNOWN: "Not kept"}
        show(f"{words[span.kind]} from {local(span.start, zone)} to {local(span.end, zone)}")


def _typed_entry(
    onset: str | None, covers: tuple[str, str] | None, timezone: str | None, home_zone: ZoneInfo
) -> Diary:
    if not onset and not covers:
        raise InputError("Give an onset, such as 2024-07-01T23:10, or --covers FIRST LAST.")
    zone, now = options.zone_or(timezone, home_zone), clock.now()
    attacks = (Attack.at(typed_time(onset, "onset", zone, now), home_zone),) if onset else ()
    if not covers:
        return Diary(attacks)
    first, last = (extent(typed_time(text, "--covers", zone, now), home_zone) for text in covers)
    if first[0] >= last[1] or last[0] > now:
        raise InputError("--covers takes the first day or time, then the last, both in the past.")
    return Diary(attacks, (Span(first[0], last[1]),))


def _store(store: "Store", person: "Patient", diary: Diary, file: Path | None) -> None:
    from monitor.store import diaries
    from monitor.store.patients import ensure_patient

    def onsets(attacks: list[Attack], most: int) -> str:
        return listing((as_text(attack.onset(person.zone)) for attack in attacks), most)

    now = clock.now()
    with store.writing() as connection:
        ensure_patient(connection, person, now)
        if file:
            source = diaries.Source(*identify(file))
            done = diaries.import_diary(connection, person, diary, source, now)
        else:
            added = diaries.add_to_diary(connection, person, diary, diaries.TYPED, now)
            done = diaries.Imported(added, [], [])
    if done.removed:
        show(f"Removed what the file no longer has: {onsets(done.removed, len(done.removed))}.")
    if done.kept:
        say(f"Note: kept, though not in this file: {onsets(done.kept, 6)}. See `diary remove`.")
    if diary.attacks or not diary.spans:
        n_old = len(diary.attacks) - done.n_new
        show(f"Added {counted(done.n_new, 'attack')}; {n_old} already there.")
    _show_cover(diary, person.zone)
