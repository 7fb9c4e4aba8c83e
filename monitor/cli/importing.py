"""What `diary import` and `series import` share."""

import hashlib
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.options import option

TableFile = Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx file.")]
DayFirst = Annotated[
    bool | None,
    typer.Option(
        "--day-first/--month-first", help="Settle dates like 01/02/2024.", show_default=False
    ),
]
FileId = Annotated[
    str | None, option("--id-in-file", "ID", "The patient's id in the file, if it differs.")
]


def identify(file: Path) -> tuple[str, str]:
    """Give a file's full path, and a digest of its bytes."""
    return str(file.resolve()), hashlib.sha256(file.read_bytes()).hexdigest()
