"""Read a table of confounds: fMRIPrep's, SPM's or FSL's motion file, or any table of numbers."""

import csv
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.text import decode

_MOTION = {f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"}
# fMRIPrep offers hundreds of columns, more than a scan has degrees of freedom.
_CHOSEN = re.compile(r"(trans|rot)_[xyz](_derivative1)?|(motion|non_steady_state)_outlier_?\d+")
_FMRIPREP = re.compile(r"framewise_displacement|global_signal|(std_)?dvars|[atcw]_comp_cor_\d+")
_MISSING = ("", "n/a", "na", "nan")
_LARGEST_BYTES = 2**27


def read_confounds(path: Path, n_volumes: int) -> dict[str, NDArray[np.float64]]:
    """Give the columns to remove, by name."""
    rows = _rows(path)
    if any(_number(cell) is None for cell in rows[0]) or _counts_columns(rows, n_volumes):
        names, rows = rows[0], rows[1:]
    else:
        names = [f"column {number + 1}" for number in range(len(rows[0]))]
    if len(rows) != n_volumes:
        raise InputError(
            f"{path}: the confounds have {len(rows)} rows, and the scan has {n_volumes} volumes. "
            "Give this run's table, and drop the rows of any volumes that were dropped."
        )
    for number, row in enumerate(rows, 1):
        if len(row) != len(names):
            raise InputError(
                f"{path}: the confounds of volume {number} have {len(row)} cells, not "
                f"{len(names)}. Mend that row."
            )
    from_fmriprep = set(names) >= _MOTION and any(map(_FMRIPREP.fullmatch, names))
    columns: dict[str, NDArray[np.float64]] = {}
    for index, name in enumerate(names):
        # A column without a name, under a header, numbers the rows.
        if name and (not from_fmriprep or _CHOSEN.fullmatch(name)):
            key = f"{name} (column {index + 1})" if name in columns else name
            columns[key] = _column(path, name, [row[index] for row in rows])
    return columns


def _rows(path: Path) -> list[list[str]]:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give --confounds a table with a row per volume.")
    text = decode(path.read_bytes()) if path.stat().st_size < _LARGEST_BYTES else ""
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    if not lines or "\0" in text or max(map(len, lines)) > csv.field_size_limit():
        raise InputError(f"{path}: it holds no table of confounds. Give a TSV, CSV or text file.")
    mark = next((mark for mark in "\t;," if mark in lines[0].strip()), None)
    if mark is None:
        return [line.split() for line in lines]
    rows = csv.reader(lines, delimiter=mark)
    return [[cell.strip().replace(",", ".") for cell in row] for row in rows]


def _counts_columns(rows: list[list[str]], n_volumes: int) -> bool:
    """Tell the header 0, 1, 2 ... that pandas gives to unnamed columns."""
    header = [cell for cell in rows[0] if cell]
    counts = len(header) > 1 and header == [str(number) for number in range(len(header))]
    return counts and len(rows) == n_volumes + 1


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell.casefold() in _MISSING else float(cell)
    except ValueError:
        return None


def _column(path: Path, name: str, cells: list[str]) -> NDArray[np.float64]:
    values = np.array([_number(cell) for cell in cells], float)
    if _number(cells[0]) is not None and np.isnan(values[0]) and np.isfinite(values[1:]).all():
        values[0] = values[1:].mean()  # A difference has no value at the first volume.
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{path}: the confound {name!r} is {cells[bad[0]]!r} at volume {bad[0] + 1}, which "
            "is no number. Mend the cell, or remove the column."
        )
    return values
