"""What work on a whole home folder asks first: whether its daemon runs, and if there is room."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from monitor.core.errors import DaemonError, InputError, StoreError
from monitor.core.home import SITE_FILE
from monitor.core.settings import loading as settings
from monitor.core.settings.site import SiteTable
from monitor.service.daemon import control
from monitor.service.daemon.children import LOCK_FILE
from monitor.store.archive import CUT_SHORT, SET_UP, WHOLE
from monitor.store.patients import Patient

RAW_FOLDERS = WHOLE, CUT_SHORT, SET_UP


@contextmanager
def without_daemon(home: Path) -> Iterator[None]:
    """Refuse if a daemon runs, and let none start meanwhile."""
    try:
        lock = filelock.FileLock(home / LOCK_FILE).acquire(timeout=1)
    except filelock.Timeout:
        raise InputError(f"A daemon runs in {home}. Stop it first. Nothing was changed.") from None
    with lock:
        yield


@contextmanager
def without_bed(home: Path, patient: Patient) -> Iterator[list[dict[str, Any]]]:
    """Refuse if a running daemon has a bed for the patient. Give the other beds."""
    control.require_owner(home, "change its patients")
    if (beds := _beds(home)) is None:
        with without_daemon(home):
            yield []
    elif any(bed["patient"].casefold() == patient.id.casefold() for bed in beds):
        raise InputError(
            f"{patient.id} has a bed in the running daemon. Stop the daemon first. Nothing was "
            "changed."
        )
    else:
        yield beds


def files_in(*folders: Path) -> list[Path]:
    found = []
    for folder in folders:
        for parent, _, names in os.walk(folder, onerror=_unless_gone, followlinks=True):
            found += [Path(parent, name) for name in names]
    return sorted(found)


def require_room(home: Path, folder: Path, files: Iterable[Path]) -> None:
    """Refuse to write copies of `files` that would fill a disk, or leave a bed too little of it."""
    needed_mb = 0.0
    for path in files:
        with suppress(FileNotFoundError):
            needed_mb += path.stat().st_size / 1e6
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    spare_mb, site = 0, home / SITE_FILE
    with suppress(InputError, DaemonError):
        if nearest.stat().st_dev == home.stat().st_dev and _beds(home):
            spare_mb = settings.checked(SiteTable, settings.read_toml(site), site).min_free_mb
    if (free_mb := shutil.disk_usage(nearest).free / 1e6) < needed_mb + spare_mb:
        why = f", and the daemon needs {spare_mb} MB to spare" if spare_mb else ""
        raise StoreError(
            f"{folder}: its disk has {free_mb:.0f} MB free. This takes {needed_mb:.0f} MB{why}. "
            "Free some space. Nothing was changed."
        )


def _beds(home: Path) -> list[dict[str, Any]] | None:
    try:
        return control.ask(home, {"command": "status"})["beds"]
    except control.NotRunningError:
        return None


def _unless_gone(error: OSError) -> None:
    """The daemon prunes old blocks. But a folder that cannot be read must not pass for empty."""
    if not isinstance(error, FileNotFoundError):
        raise error
