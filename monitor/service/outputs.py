"""The folder and the tables that commands write."""

import csv
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow(no_formula(cell) if isinstance(cell, str) else cell for cell in row)


def write_document(path: Path, document: dict[str, Any]) -> None:
    path.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def millimetres(place: Iterable[float]) -> list[float]:
    return [round(float(value), 1) + 0.0 for value in place]
