"""Choose a reader by a file's ending, and find the recordings in folders."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.recordings import limits
from monitor.recordings.formats import bids
from monitor.recordings.formats.table import FORMATS
from monitor.recordings.recording import Format, Recording


def open_recording(path: Path) -> Recording:
    """Open a recording by any of its files, or raise a `RecordingError` that names the file."""
    path = main_file(path)
    kind = _checked_format(path)
    with reading(str(path)):
        return bids.with_sidecars(bids.with_start(_within_limits(kind.read(path)), path), path)


def peek_recording(path: Path) -> Recording | None:
    """Give a recording's start, length and channels; None if it is never joined to another."""
    kind = _checked_format(path)
    with reading(str(path)):
        recording = kind.peek(path) if kind.peek else None
        return recording and bids.with_start(_within_limits(recording), path)


def dependencies(path: Path) -> list[Path]:
    """List the files that decide how a recording is read, with those that would if they came."""
    ending = _ending(path)
    files = [path]
    if ending:
        kind, stem = FORMATS[ending], path.name[: -len(ending)]
        files += [path.with_name(stem + end) for each in kind.beside for end in _cases(each)]
        with suppress(InputError), reading(str(path)):
            files += bids.sidecars(path)
            files += sorted(path.rglob("*")) if kind.is_folder else []
            files += kind.files(path) if kind.files else []
    return list(dict.fromkeys(file.absolute() for file in files))


def main_file(path: Path) -> Path:
    """Give the file through which this one is read: itself, or the header beside it."""
    for stem, ending in _mains(path.name):
        for main in (path.with_name(stem + end) for end in _cases(ending)):
            if os.path.isfile(main) and os.path.isfile(path):  # noqa: PTH113 (it never raises)
                return main_file(main)
    return path


def is_folder(path: Path) -> bool:
    """Tell a folder of files from a file, and from a recording that is kept as a folder."""
    ending = _ending(path)
    return path.is_dir() and not (ending and FORMATS[ending].is_folder)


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
        inner = sorted(n for n in folders if n[0] != "." and Path(top, n).resolve() not in seen)
        if "dataset_description.json" in names:  # BIDS keeps copies beside its subjects.
            inner, names = [name for name in inner if name.startswith("sub-")], []
        names = [name for name in names if not bids.SIDECAR.fullmatch(name)]
        folders[:] = [name for name in inner if is_folder(Path(top, name))]
        present = {name.lower() for name in names}
        for name in sorted({*names, *inner} - {*folders}):
            mains = ((stem + ending).lower() for stem, ending in _mains(name))
            if name[0] != "." and not any(main in present for main in mains):
                found.append(Path(top, name))
    return found


def _cases(ending: str) -> tuple[str, str]:
    return ending, ending.upper()


def _ending(path: Path) -> str | None:
    name = path.name.lower()
    return max((ending for ending in FORMATS if name.endswith(ending)), key=len, default=None)


def _mains(name: str) -> list[tuple[str, str]]:
    """Give the stem and ending of each file that could be read with this one."""
    return [
        (name[: -len(other)], ending)
        for ending, kind in FORMATS.items()
        for other in kind.beside
        if name.lower().endswith(other)
    ]


def _checked_format(path: Path) -> Format:
    with reading(str(path)):
        if is_folder(path):
            raise RecordingError(
                f"{path}: this is a folder. Give a file, or use `excitability backfill`."
            )
        if not path.exists():
            raise RecordingError(f"{path}: no such file. Check the path.")
        if (ending := _ending(path)) is None:
            mains = " or ".join(ending for _, ending in _mains(path.name))
            remedy = f"Give the {mains} file that belongs to it" if mains else "Export it as EDF"
            raise NotARecordingError(f"{path}: not a recording that can be read. {remedy}.")
        kind = FORMATS[ending]
        if not kind.is_folder and not path.stat().st_size:  # A pipe or device has no size either.
            error = NotARecordingError if kind.is_generic else RecordingError
            raise error(f"{path}: the file is empty. Copy or export it again.")
    return kind


def _within_limits(recording: Recording) -> Recording:
    name, fastest = recording.name, max((s.sfreq for s in recording.signals), default=0)
    limits.check(name, len(recording.signals), limits.CHANNELS, "channels")
    limits.check(name, fastest, limits.RATE_HZ, "samples a second", "Export it at a lower rate.")
    limits.check(name, len(recording.markers), limits.MARKERS, "markers")
    limits.check(name, len(recording.segments), limits.MARKERS, "gaps")
    return recording
