"""The folders, tables and documents that commands write."""

import csv
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from typing import Any, TextIO

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.text import no_formula


def output_folder(given: Path | None, name: str, option: str = "--output") -> Path:
    """Check `--output`, or name a new folder here, so that no earlier result is replaced."""
    if given is None:
        names = (Path(name if count == 1 else f"{name}-{count}") for count in itertools.count(1))
        return next(each for each in names if not each.exists())
    nearest = next(each for each in (given, *given.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: it is a file. Give {option} a folder.")
    return given


def require_folder_of(file: Path, option: str) -> None:
    if not file.absolute().parent.is_dir():
        raise InputError(f"{file.parent}: no such folder. Make it, or give another {option}.")


@contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """Give a place to write in. Its files move to `folder` only once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield draft
        for file in list(draft.iterdir()):
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        write_rows(file, header, rows)


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(cell, row) for row in rows)


def cell(value: Any) -> Any:
    """Write a value so that a spreadsheet takes text as text, and never as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date):
        return iso(value) if isinstance(value, datetime) else value.isoformat()
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, list):
        value = " ".join(value)
    return no_formula(value) if isinstance(value, str) else value


def write_document(path: Path, document: dict[str, Any]) -> None:
    path.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def millimetres(place: Iterable[float]) -> list[float]:
    return [round(float(value), 1) + 0.0 for value in place]
