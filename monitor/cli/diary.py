"""`excitability diary`."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from monitor.cli import options
from monitor.cli.asking import Yes, require_typed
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

_MOST_SPANS = 3  # After an import, more than these are summed up in one line.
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
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Add an attack, or say that the diary was kept for some days."""
    store = options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person:
        entry = _typed_entry(onset, covers, timezone, person.zone)
        if any(item[0] > clock.now() for item in (*entry.attacks, *entry.spans)):
            raise InputError("That is in the future. Check the date and --timezone.")
        _store(store, person, entry, None, as_json)


@app.command("import")
def import_(
    context: typer.Context,
    file: TableFile,
    patient: PatientId,
    timezone: Zone = None,
    day_first: DayFirst = None,
    who: FileId = None,
    covers: Covers = None,
    as_json: AsJson = False,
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
        _store(store, person, diary, file, as_json)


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
        show_json({"patient": person.id, **_document(diary, person.zone)})
        return
    _show_attacks(diary, person.zone)
    _show_cover(diary, person.zone)


@app.command()
def remove(
    context: typer.Context,
    patient: PatientId,
    onset: Onset = None,
    covers: Covers = None,
    source: Annotated[
        Path | None, options.option("--source", "PATH", "All that was imported from this file.")
    ] = None,
    timezone: Zone = None,
    yes: Yes = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Remove an attack, the cover of some days, or a whole import. Issued forecasts stand."""
    if bool(source) == bool(onset or covers):
        raise InputError("Give either an onset or --covers FIRST LAST, or else --source FILE.")
    store, person = options.known_patient(context, home, patient)
    if source:
        gone = _remove_import(store, person, source, yes)
    else:
        gone = _typed_entry(onset, covers, timezone, person.zone)
        _remove_typed(store, person, gone, onset)
    if as_json:
        show_json({"patient": person.id, **_document(gone, person.zone)})
    else:
        show(f"Removed {_summary(gone)}.")


def _remove_typed(store: "Store", person: "Patient", entry: Diary, onset: str | None) -> None:
    from monitor.store.diaries import remove_attack, remove_cover

    with store.writing() as connection:
        if entry.attacks and not remove_attack(connection, person, entry.attacks[0]):
            raise InputError(
                f"There is no attack at {onset}. Copy one from `excitability diary list`."
            )
        for span in entry.spans:
            remove_cover(connection, person, span)


def _remove_import(store: "Store", person: "Patient", file: Path, yes: bool) -> Diary:
    from monitor.store.care.diary_files import imported_files, remove_file

    with store.reading() as connection:
        files, path = imported_files(connection, person), str(file.resolve())
    if path not in files:
        raise InputError(
            f"{file}: the diary of {person.id} has nothing from it. Its files are: "
            f"{listing(files) or 'none'}."
        )
    gone = files.pop(path)
    require_typed("yes", f"Remove {_summary(gone)} from the diary of {person.id}?", yes)
    with store.writing() as connection:
        remove_file(connection, person, path, clock.now())
    if files and gone.attacks:
        say(f"Import these again, in case they have some of the same attacks: {listing(files)}.")
    say("Issued forecasts stand. The next `forecast` learns anew, as a new track.")
    return gone


def _summary(diary: Diary) -> str:
    hours = round(sum((span.end - span.start).total_seconds() for span in diary.spans) / 3600)
    cover = counted(round(hours / 24), "day") if hours >= 23 else counted(hours, "hour")
    parts = [counted(len(diary.attacks), "attack")] * bool(diary.attacks)
    return " and ".join(parts + [f"the cover of {cover}"] * bool(diary.spans))


def _document(diary: Diary, zone: ZoneInfo) -> dict[str, Any]:
    return {
        "attacks": [{"onset": attack.onset(zone)} for attack in diary.attacks],
        "covers": [span._asdict() for span in diary.spans],
    }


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


def _store(
    store: "Store", person: "Patient", diary: Diary, file: Path | None, as_json: bool
) -> None:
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
    if done.kept:
        say(f"Note: kept, though not in this file: {onsets(done.kept, 6)}. See `diary remove`.")
    n_old = len(diary.attacks) - done.n_new
    if as_json:
        counts = {"n_new": done.n_new, "n_unchanged": n_old}
        removed = {"removed": _document(Diary(tuple(done.removed)), person.zone)["attacks"]}
        show_json({"patient": person.id, **_document(diary, person.zone), **counts, **removed})
        return
    if done.removed:
        show(f"Removed what the file no longer has: {onsets(done.removed, len(done.removed))}.")
    if diary.attacks or not diary.spans:
        show(f"Added {counted(done.n_new, 'attack')}; {n_old} already there.")
    if len(spans := diary.spans) > _MOST_SPANS:
        first, last = local(spans[0].start, person.zone), local(spans[-1].end, person.zone)
        show(f"Covered from {first} to {last}, but for {len(spans) - 1} gaps. See `diary list`.")
    else:
        _show_cover(diary, person.zone)
