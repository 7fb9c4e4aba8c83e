"""Hand out, or erase, all that a home folder holds of one patient."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

import sqlalchemy as sa

from monitor.core.clock import Clock, iso
from monitor.core.errors import InputError, StoreError
from monitor.core.home import SITE_FILE
from monitor.core.settings.loading import read_toml
from monitor.core.text import listing
from monitor.service.care.home import RAW_FOLDERS, files_in, require_room, without_bed
from monitor.service.outputs import output_folder, write_table
from monitor.store import deliveries
from monitor.store.care.backups import DRAFT, OWN_FOLDER, copy_file, drafting
from monitor.store.care.belongings import copy_patient, last_pulse, wipe_patient
from monitor.store.care.integrity import UNREADABLE
from monitor.store.database import Store
from monitor.store.exports import EXPORTS
from monitor.store.files import FILE_NAME, looking_at
from monitor.store.ledger import StoredLedger
from monitor.store.patients import Patient, find_patient


@contextmanager
def exporting(store: Store, patient: Patient, folder: Path) -> Iterator[Store]:
    """Give the store of a new home folder, which has this patient alone and their tables as CSV.

    That folder becomes `folder` at the end.
    """
    home = store.path.parent
    if output_folder(folder, "").exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: it is not empty. Give --output a new folder.")
    folder, raw = folder.resolve(), files_in(*_raw_folders(home, patient))
    require_room(home, folder, [store.path, *raw])
    with drafting(folder.parent) as draft:
        own = Store(draft)
        with store.reading() as source, own.writing() as target:
            copy_patient(source, target, patient)
        with own.reading() as connection:
            for name, table in EXPORTS.items():
                (path := draft / f"{name}.csv").touch(mode=0o600)
                write_table(path, *table(connection, patient))
        for path in raw:
            with suppress(FileNotFoundError):  # The daemon has just moved or pruned it.
                copy_file(path, draft / path.relative_to(home))
        yield own
        with suppress(FileNotFoundError):
            folder.rmdir()
        draft.rename(folder)


def erase(store: Store, patient: Patient, clock: Clock, confirm: Callable[[], None]) -> list[Path]:
    """Erase a patient once `confirm` returns. Give the home folder's files that still name them."""
    home = store.path.parent
    with _erasable(store, patient, clock):
        require_room(home, home, [store.path] * 2)  # It is rewritten by way of two copies.
    confirm()  # That may take long, so all is asked again.
    with _erasable(store, patient, clock):
        try:
            for folder in _raw_folders(home, patient):
                if folder.exists() and not folder.is_symlink():  # A link may lead to others' files.
                    shutil.rmtree(folder)
            (home / f"emulator-{patient.id}.log").unlink(missing_ok=True)
            _drop_messages(home, patient)
            wipe_patient(store, patient)
            _drop_messages(home, patient)  # A sender may have queued one meanwhile.
        except (StoreError, OSError) as error:
            raise StoreError(
                f"{patient.id} is not yet wholly erased. Run the command again. {error}"
            ) from None
    return _still_naming(home, patient)


def site_names(home: Path, patient: Patient) -> bool:
    """Tell whether `site.toml` has a bed for the patient."""
    with suppress(InputError, AttributeError, TypeError):
        beds = read_toml(home / SITE_FILE).get("beds", [])
        return any(bed.get("patient", "").casefold() == patient.id.casefold() for bed in beds)
    return False


@contextmanager
def _erasable(store: Store, patient: Patient, clock: Clock) -> Iterator[None]:
    with without_bed(store.path.parent, patient) as others:
        if armed := [bed["patient"] for bed in others if bed["armed"]]:
            raise InputError(
                f"An erasure rewrites the store, which would hold up the ledger of {listing(armed)}"
                ". Run `excitability disarm` first. Nothing was changed."
            )
        with store.reading() as connection:
            last = last_pulse(connection, patient)
        if last and not patient.simulated and StoredLedger(store, patient, clock).in_24h():
            raise InputError(
                f"{patient.id} had pulses in the last 24 hours, and an erasure would reset their "
                f"limit. Try again after {_next_minute(last + timedelta(days=1), patient)}. "
                "Nothing was changed."
            )
        yield


def _next_minute(moment: datetime, patient: Patient) -> str | None:
    later = moment.replace(second=0, microsecond=0) + timedelta(minutes=2)
    return iso(later.astimezone(patient.zone))


def _raw_folders(home: Path, patient: Patient) -> list[Path]:
    return [home / name / patient.id for name in RAW_FOLDERS]


def _drop_messages(home: Path, patient: Patient) -> None:
    if (home / deliveries.FOLDER / FILE_NAME).exists():
        with closing(deliveries.Deliveries(home)) as book:
            with book.writing() as connection:
                connection.execute(sa.delete(deliveries.deliveries).filter_by(patient=patient.id))
            book.scrub()


def _still_naming(home: Path, patient: Patient) -> list[Path]:
    found = [home / SITE_FILE] * site_names(home, patient)
    found += [folder for folder in _raw_folders(home, patient) if folder.is_symlink()]
    for path in sorted(home.glob("daemon.log*")):
        found += [path] * (patient.id.encode() in path.read_bytes())
    copies = *home.glob(f"{OWN_FOLDER}/*/{FILE_NAME}"), *home.glob(f"{DRAFT}*/{FILE_NAME}")
    return found + [path.parent for path in sorted(copies) if _may_hold(path, patient)]


def _may_hold(path: Path, patient: Patient) -> bool:
    try:
        with looking_at(path) as connection:
            return find_patient(connection, patient.id) is not None
    except UNREADABLE:
        return True
