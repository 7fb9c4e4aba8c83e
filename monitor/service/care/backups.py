"""Back a home folder up while its daemon runs, check a backup, and restore one."""

import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import sqlalchemy as sa

from monitor.core.errors import InputError, StoreError
from monitor.core.home import SITE_FILE
from monitor.core.settings.loading import read_toml
from monitor.core.text import listing
from monitor.service.care.home import RAW_FOLDERS, files_in, require_room, without_daemon
from monitor.service.daemon.control import require_owner
from monitor.service.webhooks.courier import sender_lock
from monitor.store import deliveries
from monitor.store.care import backups, restoring
from monitor.store.care.backups import OWN_FOLDER, Manifest, copy_file, drafting, publish
from monitor.store.care.integrity import UNREADABLE, find_damage
from monitor.store.database import Store
from monitor.store.files import FILE_NAME, log_files, looking_at, make_private, sync_folder
from monitor.store.history import all_patients
from monitor.store.journal import Outcome, blocks_that_are
from monitor.store.schema import alerts, armings

_IN_USE = "Stop `excitability serve` and other commands first. Nothing was changed."


@dataclass
class Backup:
    folder: Path
    n_bytes: int
    left_out: list[Path]  # Files that the site names, outside the home folder.


@dataclass
class Restored:
    backup_time: datetime
    replaced: Path | None = None  # Where the store that was there is kept.
    ledger_is_whole: bool = False
    n_pulses_carried: int = 0
    patients_back: list[str] = field(default_factory=list)  # The replaced store lacked them.
    patients_gone: list[str] = field(default_factory=list)
    files_added: list[str] = field(default_factory=list)
    files_kept: list[str] = field(default_factory=list)  # They differ from the backup's.


def back_up(store: Store, parent: Path, now: datetime, *, raw: bool) -> Backup:
    """Write a new folder in `parent`. It gets its name once it is whole and checked."""
    home = store.path.parent
    files, outside = _settings_files(home)
    with store.reading() as connection:
        running = {(home / b.archive).parent for b in blocks_that_are(connection, Outcome.RUNNING)}

    def raw_files() -> list[Path]:
        found = files_in(*(home / name for name in RAW_FOLDERS if raw))
        return [path for path in found if path.parent not in running]

    require_room(home, parent, [store.path, log_files(store.path)[0], *files, *raw_files()])
    with drafting(parent) as draft:
        backups.copy_database(store.path, draft / FILE_NAME)
        if damage := find_damage(draft / FILE_NAME, contents=False):
            raise StoreError(
                f"{store.path}: it is damaged ({damage[0]}), so no backup was made. Keep your "
                "earlier ones, and run `excitability store check`."
            )
        for path in files + raw_files():  # Listed again, to have every block that the copy names.
            with suppress(FileNotFoundError):  # The daemon has just moved or pruned it.
                copy_file(path, draft / path.relative_to(home))
        backups.write_manifest(draft, now)
        n_bytes = sum(path.stat().st_size for path in files_in(draft))
        return Backup(publish(draft, now), n_bytes, outside)


def backup_damage(folder: Path, *, contents: bool = True) -> list[str]:
    changed = backups.changed_files(folder, backups.read_manifest(folder))
    return changed or find_damage(folder / FILE_NAME, contents=contents)


def restore(
    home: Path, folder: Path, now: datetime, accept_gap: Callable[[datetime], None]
) -> Restored:
    """Put a backup's store in place, and add those of its files that the home folder lacks.

    `accept_gap` gets the backup's time if pulses since then may be unknown. It may raise.
    """
    manifest = backups.read_manifest(folder)
    if home.resolve() == folder.resolve():
        raise InputError(f"{folder}: a backup cannot be its own home folder. Give another --home.")
    require_owner(home, "restore it")
    if damage := backup_damage(folder, contents=False):
        raise InputError(
            f"{folder}: it is damaged: {listing(damage, 3)}. Nothing was changed. Use another "
            "backup."
        )
    make_private(home)
    result, path = Restored(manifest.time), home / FILE_NAME
    missing = [name for name in manifest.files if name != FILE_NAME and not (home / name).exists()]
    with without_daemon(home), ExitStack() as stack:
        try:
            stack.enter_context(sender_lock(home).acquire(timeout=1))
        except filelock.Timeout:
            raise InputError(f"{home}: a program is sending its alerts. {_IN_USE}") from None
        require_room(home, home, [path, *(folder / name for name in (FILE_NAME, *missing))])
        draft = stack.enter_context(drafting(home))
        copy_file(folder / FILE_NAME, draft / FILE_NAME)
        store, is_sound = _Draft(draft), _is_sound(path)
        if path.exists():
            _take_over(store, path, is_sound, result, now)
        with store.reading() as connection:
            was_armed = connection.scalar(sa.select(armings.c.id).limit(1)) is not None
            last_alert = connection.scalar(sa.select(sa.func.max(alerts.c.id))) or 0
        has_site = SITE_FILE in manifest.files or (home / SITE_FILE).exists()
        if has_gap := not result.ledger_is_whole and (was_armed or has_site):
            accept_gap(manifest.time)
        with store.writing() as connection:
            restoring.close_records(connection, manifest.time, now, has_gap=has_gap)
        result.replaced = _set_aside(path, is_sound, now)
        _pass_over_alerts(home, last_alert, now)
        for each in log_files(path):
            each.unlink(missing_ok=True)
        store.path.replace(path)  # In one step: there is never a moment without a ledger.
        sync_folder(home)
        _add_files(home, folder, manifest, missing, result)
    return result


class _Draft(Store):
    """A copy of a backup, which needs no backup of its own before an upgrade."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._use_wal()

    def _before_upgrade(self, revision: str | None) -> None:
        pass


def _settings_files(home: Path) -> tuple[list[Path], list[Path]]:
    """Give the TOML files and what the site names: those in the home folder, and the others."""
    inside = set()
    for folder, below, names in os.walk(home):
        if Path(folder) == home:
            below[:] = set(below) - {*RAW_FOLDERS, OWN_FOLDER}
        if Path(folder) != home and FILE_NAME in names:  # A backup, or another home folder.
            below.clear()
        else:
            inside |= {Path(folder, name) for name in names if name.lower().endswith(".toml")}
    outside, root = set(), home.resolve()
    with suppress(InputError):  # A site file that is being edited is still worth keeping.
        for path in (home / text for text in _texts(read_toml(home / SITE_FILE))):
            with suppress(OSError, ValueError):  # Most texts are no file's name.
                if path.is_file() and path.resolve().is_relative_to(root):
                    inside.add(home / path.resolve().relative_to(root))
                elif path.is_file() and path not in inside:
                    outside.add(path)
    return sorted(inside - {home / FILE_NAME}), sorted(outside)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)


def _is_sound(path: Path) -> bool:
    try:
        return path.exists() and not find_damage(path, contents=False)
    except StoreError:  # A newer version made it, so its ledger may mean something else.
        return False


def _take_over(store: Store, path: Path, is_sound: bool, result: Restored, now: datetime) -> None:
    """Carry over what the ledger gained since the backup, if it can still be read."""
    with (
        suppress(*UNREADABLE, LookupError, StoreError),
        looking_at(path) as old,
        ExitStack() as stack,
    ):
        new = stack.enter_context(store.writing())
        before, backed_up = ({each.id for each in all_patients(side)} for side in (old, new))
        is_whole = is_sound and restoring.continues(old, new)
        count = restoring.carry_ledger(new, old, now)
        after = {each.id for each in all_patients(new)}
        stack.close()  # Only what is committed may be reported.
        result.n_pulses_carried, result.ledger_is_whole = count, is_whole
        result.patients_back = sorted(backed_up - before)
        result.patients_gone = sorted(before - after)


def _set_aside(path: Path, is_sound: bool, now: datetime) -> Path | None:
    """Keep the store that is there: as a backup, or if it cannot be read, byte for byte."""
    if not (files := [each for each in (path, log_files(path)[0]) if each.exists()]):
        return None
    if is_sound:
        kept = backups.keep_copy(path.parent, now, "-before-restore")
    else:
        with drafting(path.parent / OWN_FOLDER) as draft:
            for each in files:
                copy_file(each, draft / each.name)
            kept = publish(draft, now, "-unreadable")
    if path.exists() and _is_open(path):  # Whoever has it open would go on with the old file.
        shutil.rmtree(kept)
        raise InputError(f"{path}: another program has it open. {_IN_USE}")
    return kept


def _is_open(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path, timeout=1, isolation_level=None)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        return error.sqlite_errorname.startswith("SQLITE_BUSY")
    return False


def _pass_over_alerts(home: Path, last_alert: int, now: datetime) -> None:
    """Put every endpoint past the backup's alerts. Messages that wait for it stay in its queue."""
    if (home / deliveries.FOLDER / FILE_NAME).exists():
        place = sa.func.max(deliveries.endpoints.c.last_alert, last_alert)
        with closing(deliveries.Deliveries(home)) as book, book.writing() as connection:
            statement = deliveries.endpoints.update()
            connection.execute(statement.values(last_alert=place, last_stored_at=now))
    if (home / SITE_FILE).exists():
        (
            home / SITE_FILE
        ).touch()  # An endpoint that has no place yet starts from this file's time.


def _add_files(
    home: Path, folder: Path, manifest: Manifest, missing: list[str], result: Restored
) -> None:
    """A file that is there stays: limits that were lowered since must not come back."""
    for name in missing:
        copy_file(folder / name, home / name)
    result.files_added = missing
    for name in sorted(manifest.files.keys() - {FILE_NAME, *missing}):
        is_raw = name.partition("/")[0] in RAW_FOLDERS
        if not is_raw and (home / name).read_bytes() != (folder / name).read_bytes():
            result.files_kept.append(name)
