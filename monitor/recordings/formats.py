"""Choose a reader by a file's extension, and find the recordings in folders."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.recordings.brainvision import read_brainvision
from monitor.recordings.edf import read_edf
from monitor.recordings.headband import read_headband
from monitor.recordings.recording import Recording
from monitor.recordings.through_mne import read_eeglab, read_fif

READERS: dict[str, Callable[[Path], Recording]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".vhdr": read_brainvision,
    ".fif": read_fif,
    ".fif.gz": read_fif,
    ".set": read_eeglab,
    ".csv": read_headband,
    ".tsv": read_headband,
}
# Files that are read through another, which has the given extension.
_COMPANIONS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def open_recording(path: Path) -> Recording:
    """Open a recording, or raise a `RecordingError` that names the file."""
    if path.is_dir():
        raise RecordingError(
            f"{path}: this is a folder. Give a file, or use `excitability backfill`."
        )
    if not path.exists():
        raise RecordingError(f"{path}: no such file. Check the path.")
    reader = next((READERS[end] for end in READERS if path.name.lower().endswith(end)), None)
    if reader is None:
        main = _COMPANIONS.get(path.suffix.lower())
        remedy = (
            f"Give the {main} file that belongs to it." if main else "Export it as one of them."
        )
        raise NotARecordingError(
            f"{path}: not a recording that can be read ({', '.join(READERS)}). {remedy}"
        )
    with reading(str(path)):
        if not path.stat().st_size:
            kind = NotARecordingError if reader is read_headband else RecordingError
            raise kind(f"{path}: the file is empty. Copy or export it again.")
        return reader(path)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file in any error. Libraries fail on damaged files in every way there is."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise RecordingError(f"{name}: reading it is not permitted. Check its owner.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise RecordingError(
            f"{name}: cannot be read ({cause}). It may be damaged or lack a companion file; "
            "copy or export it again."
        ) from error


def files_within(folder: Path, unreadable: Callable[[OSError], None]) -> list[Path]:
    """List the files in a folder and below it, but for hidden ones and companions."""
    found, seen = [], set()
    for top, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        seen.add(Path(top).resolve())
        folders[:] = sorted(
            name for name in folders if name[0] != "." and Path(top, name).resolve() not in seen
        )
        present = {name.lower() for name in names}
        for path in (Path(top, name) for name in sorted(names) if name[0] != "."):
            main = _COMPANIONS.get(path.suffix.lower())
            if not main or path.stem.lower() + main not in present:
                found.append(path)
    return found
