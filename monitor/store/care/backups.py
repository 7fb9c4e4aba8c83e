"""A backup: a folder with a copy of the store, other files, and a list of their checksums."""

import hashlib
import itertools
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath, PureWindowsPath

from pydantic import AwareDatetime, BaseModel, ValidationError

from monitor.core.errors import InputError, StoreError
from monitor.core.version import __version__
from monitor.store.files import FILE_NAME, connect_to_read, make_private, sync_folder

MANIFEST = "backup.json"
OWN_FOLDER = "backups"  # In the home folder, for what an upgrade or a restore replaces.
DRAFT = ".partial-"
# Copies go to the disk in pieces, so that a pulse's entry never queues behind much of one.
_PIECE_BYTES, _PIECE_PAGES = 1 << 22, 1024


class Manifest(BaseModel):
    time: AwareDatetime
    version: str
    files: dict[str, str]  # SHA-256, by path within the backup.


@contextmanager
def drafting(parent: Path) -> Iterator[Path]:
    """Give a folder that only its owner can enter. It is removed unless it was renamed."""
    make_private(parent)
    draft = Path(tempfile.mkdtemp(prefix=DRAFT, dir=parent))
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, now: datetime, label: str = "") -> Path:
    """Name a finished draft by its time."""
    for folder, _, _ in os.walk(draft):
        sync_folder(Path(folder))
    name = f"{now.astimezone(UTC):%Y%m%dT%H%M%SZ}{label}"
    names = (draft.with_name(f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
    final = draft.rename(next(each for each in names if not each.exists()))
    sync_folder(final.parent)
    return final


def copy_database(source: Path, target: Path) -> None:
    """Copy a database as it is at one moment. This only reads, so no writer waits for it."""
    target.touch(mode=0o600)
    try:
        with (
            target.open("r+b") as file,
            closing(connect_to_read(source)) as old,
            closing(sqlite3.connect(target, isolation_level=None)) as new,
        ):
            old.execute("BEGIN")  # Without one snapshot, each write would start the copy anew.
            old.execute("SELECT count(*) FROM sqlite_master").fetchall()
            old.backup(new, pages=_PIECE_PAGES, progress=lambda *_: os.fsync(file.fileno()))
            new.execute("PRAGMA journal_mode = DELETE")  # One file, which read-only media can hold.
    except sqlite3.Error as error:
        raise StoreError(
            f"{source}: it cannot be copied to {target.parent.parent} ({error}). Check that the "
            "disk has room, and run `excitability store check`."
        ) from None


def copy_file(source: Path, target: Path) -> None:
    """Copy to a new file for its owner only, which appears once it is whole."""
    with source.open("rb") as old:
        make_private(target.parent)
        descriptor, name = tempfile.mkstemp(prefix=DRAFT, dir=target.parent)
        try:
            with os.fdopen(descriptor, "wb") as new:
                while piece := old.read(_PIECE_BYTES):
                    new.write(piece)
                    new.flush()
                    os.fsync(descriptor)
            Path(name).replace(target)
        finally:
            Path(name).unlink(missing_ok=True)


def write_manifest(draft: Path, now: datetime) -> None:
    paths = sorted(path for path in draft.rglob("*") if path.is_file())
    files = {path.relative_to(draft).as_posix(): _checksum(path) for path in paths}
    (draft / MANIFEST).touch(mode=0o600)
    with (draft / MANIFEST).open("w", encoding="utf-8") as file:
        file.write(Manifest(time=now, version=__version__, files=files).model_dump_json(indent=2))
        file.flush()
        os.fsync(file.fileno())


def keep_copy(home: Path, now: datetime, label: str) -> Path:
    """Back the store up within its home folder."""
    with drafting(home / OWN_FOLDER) as draft:
        copy_database(home / FILE_NAME, draft / FILE_NAME)
        write_manifest(draft, now)
        return publish(draft, now, label)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        within = sorted(each.parent for each in folder.glob(f"[0-9]*/{MANIFEST}"))
        remedy = (
            f"The newest one in it is {within[-1]}."
            if within
            else "Give a folder that `excitability store backup` made."
        )
        raise InputError(f"{folder}: it is no backup, as it has no {MANIFEST}. {remedy}")
    try:
        manifest = Manifest.model_validate_json(path.read_bytes())
    except ValidationError:
        manifest = None
    if not manifest or FILE_NAME not in manifest.files or not all(map(_is_within, manifest.files)):
        raise InputError(f"{path}: it is damaged. Use another backup.")
    return manifest


def changed_files(folder: Path, manifest: Manifest) -> list[str]:
    """Say which of a backup's files are no longer as they were written."""
    found = []
    for name, checksum in manifest.files.items():
        if not (folder / name).is_file():
            found.append(f"{name} is missing")
        elif _checksum(folder / name) != checksum:
            found.append(f"{name} has changed since the backup")
    return found


def _is_within(name: str) -> bool:
    paths = PurePosixPath(name), PureWindowsPath(name)
    return not any(path.anchor or ".." in path.parts for path in paths)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
