"""`excitability store`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.asking import Yes, require_typed
from monitor.cli.options import AsJson, Home, home_folder, open_store, option
from monitor.cli.output import local, say, show, show_json
from monitor.core import clock
from monitor.core.text import counted, listing

app = typer.Typer(
    help="Back the store up, check it, or restore it.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def backup(
    context: typer.Context,
    output: Annotated[
        Path, option("--output", "FOLDER", "Each backup is a new folder in it, named by its time.")
    ],
    raw: Annotated[bool, typer.Option("--raw", help="Copy the daemon's raw blocks too.")] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Copy the store and the site's settings. The daemon may run meanwhile."""
    from monitor.service.care.backups import back_up
    from monitor.service.outputs import output_folder

    store = open_store(context, home, create=False)
    made = back_up(store, output_folder(output, ""), clock.now(), raw=raw)
    if as_json:
        show_json({"backup": made.folder, "n_bytes": made.n_bytes, "left_out": made.left_out})
    else:
        show(f"Backup: {made.folder}")
    without = "" if raw else ", without raw blocks"
    say(f"It has {made.n_bytes / 1e6:.1f} MB{without}. It is not encrypted, and holds any secrets.")
    if made.left_out:
        say(f"Note: not copied, as they are outside the home folder: {listing(made.left_out)}.")


@app.command()
def check(
    context: typer.Context,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[BACKUP]", help="Default: the home folder's store.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Look for damage and missing raw files. If there is any, the exit status is 1."""
    from monitor.service.care.backups import backup_damage
    from monitor.store.care.integrity import find_damage, missing_raw_files
    from monitor.store.files import require_store

    path = folder or require_store(home_folder(context, home))
    damage = backup_damage(folder) if folder else find_damage(path)
    missing = [] if folder or damage else missing_raw_files(path)
    if as_json:
        show_json({"ok": not damage and not missing, "damage": damage, "missing_raw": missing})
    elif not damage:
        show(f"{path}: no damage found.")
    else:
        show("\n  ".join([f"{path} is damaged:", *damage]))
    if damage:
        say(
            "Use another backup."
            if folder
            else "`excitability store restore` brings a backup back."
        )
    if missing and not as_json:
        show(f"{counted(len(missing), 'raw file')} missing: {listing(missing, 6)}.")
        say("Their blocks' values are still stored. A backup made with --raw may have the files.")
    raise typer.Exit(1 if damage or missing else 0)


@app.command()
def restore(
    context: typer.Context,
    folder: Annotated[
        Path, typer.Argument(metavar="BACKUP", help="A folder that `store backup` made.")
    ],
    yes: Yes = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Bring a backup back. The store that is there is kept, and its ledger is carried over."""
    from monitor.service.care import backups

    def accept_gap(since: datetime) -> None:
        say(
            f"WARNING: pulses given since {local(since, UTC)} are in no ledger that can be read, "
            "so the 24-hour limit cannot count them. Arm no bed until 24 hours after its last "
            "pulse, unless you have counted them yourself."
        )
        require_typed("yes", "Restore all the same?", yes)

    done = backups.restore(home_folder(context, home), folder, clock.now(), accept_gap)
    if as_json:
        show_json(vars(done))
    else:
        show(f"Restored the store as it was at {local(done.backup_time, UTC)}.")
        if done.replaced:
            show(f"The store that was there is kept in {done.replaced}.")
        if done.n_pulses_carried:
            show(f"Carried over {counted(done.n_pulses_carried, 'later pulse')} in the ledger.")
        if done.files_added:
            show(f"Added {listing(done.files_added, 4)}.")
    if done.files_kept:
        say(f"Note: kept your {listing(done.files_kept)}, although the backup's differs.")
    if done.patients_back:
        say(f"Note: back again, so erase them if they were erased: {listing(done.patients_back)}.")
    if done.patients_gone:
        say(f"Note: not in the backup: {listing(done.patients_gone)}.")
    if not done.ledger_is_whole:
        say("Enter later attacks, thresholds and targets again before you arm.")
    say("Backfill later files again.")
