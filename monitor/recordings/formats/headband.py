"""Headband CSV: a column of time stamps, a column of microvolts for each channel, and markers."""

import io
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.recordings.recording import Format, Marker, Recording, Segment, Signal, array_reader
from monitor.recordings.tables.delimited import Table, find_table, plain

_TIME = re.compile(r"(unix )?time ?(stamps?)?( s| ms)?")
_MARKER = re.compile(r"(markers?|events?|elements|stim|triggers?) ?\d*")
# Apps that also export band powers and sensors set the EEG apart by such a prefix.
_RAW = re.compile(r"raw[ _]|eeg[ _.]|exg channel", re.IGNORECASE)
_DATED = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:")
_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_RATES = (100, 125, 128, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
_MIN_SFREQ = 50  # A table of features or notes has a time column too, but far fewer rows a second.


def read_headband(path: Path) -> Recording:
    """Read the whole file."""
    table = find_table(path, lambda cells: len(cells) > 1 and _time_column(cells) is not None)
    clock = _time_column(table.header) if table else None
    if table is None or clock is None:
        raise _no_recording(path, "it has no column of time stamps")
    names = {index: name for index, name in enumerate(table.header) if name and index != clock}
    marks = [index for index, name in names.items() if _MARKER.fullmatch(plain(name))]
    columns = [index for index in names if index not in marks]
    numbers, labels, is_local = _read_cells(path, table, clock, columns, marks)
    numbers[1:][np.abs(numbers[1:]) > 1e15] = np.nan
    # A row with a marker and no value tells of an event between two samples.
    is_event = np.isnan(numbers[1:]).all(axis=0) & np.any([*(c != "" for c in labels)], axis=0)
    numbers = numbers[:, ~is_event] if is_event.any() else numbers
    times, data, places = numbers[0], numbers[1:], np.cumsum(~is_event) - ~is_event
    if len(times) < 2:
        raise _no_recording(path, "it has markers but no samples")
    in_ms = times[0] > 1e11 or re.search(r"(?<![a-z])ms\b", table.header[clock].casefold())
    times = times / 1e3 if in_ms else times
    sfreq, firsts = _timing(path, times)
    segments = [
        Segment(first / sfreq, (stop - first) / sfreq, float(times[first] - times[0]))
        for first, stop in zip(firsts, [*firsts[1:], len(times)], strict=True)
    ]
    markers = [
        Marker(column[row], int(places[row]) / sfreq)
        for column in labels
        for row in np.flatnonzero((column != "") & (column != np.append("", column[:-1]))).tolist()
    ]
    unused = np.isfinite(data).sum(axis=1) == 0
    if sum(is_raw := [bool(_RAW.match(names[index])) for index in columns]) > 1:
        unused |= ~np.array(is_raw)
    signals = [_signal(names[i], sfreq, bool(u)) for i, u in zip(columns, unused, strict=True)]
    # Smaller stamps count from the start of the recording, or of the computer.
    start = datetime.fromtimestamp(times[0], UTC) if 6e8 < times[0] < 7e9 else None
    start = start.replace(tzinfo=None) if start and is_local else start
    return Recording(str(path), "CSV", start, signals, segments, markers, array_reader(data))


def _signal(heading: str, sfreq: float, is_unused: bool) -> Signal:
    found = _UNIT.fullmatch(heading)
    label, unit = (found[1], found[2]) if found else (heading, "µV")
    return Signal(label, unit, sfreq, "other" if is_unused else None)


def _no_recording(path: Path, cause: str) -> NotARecordingError:
    return NotARecordingError(
        f"{path}: not an EEG table, as {cause}. A headband CSV has a 'timestamps' column in "
        "seconds, a column for each channel, and a 'Marker' column."
    )


def _time_column(cells: list[str]) -> int | None:
    return next((index for index, cell in enumerate(cells) if _TIME.fullmatch(plain(cell))), None)


def _read_cells(
    path: Path, table: Table, clock: int, columns: list[int], marks: list[int]
) -> tuple[NDArray[np.float64], list[NDArray], bool]:
    """Give times and channels in rows, each marker column's labels, and whether times are local."""
    import pandas as pd

    if not table.body.strip():
        raise _no_recording(path, "it has a header but no samples")
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{table.body}\n".replace("\N{MINUS SIGN}", "-").encode()),
            sep=table.delimiter,
            names=range(len(table.header)),
            usecols=range(len(table.header)),
            index_col=False,
            dtype=dict.fromkeys(marks, str),
            decimal="," if table.delimiter != "," and "," in table.body[:10_000] else ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        ).dropna(how="all")
    except pd.errors.ParserError as error:
        cause = "a quotation mark is never closed" if "EOF" in str(error) else "rows are too short"
        raise RecordingError(f"{path}: {cause}. Correct it, or export it again.") from None
    if not table.body.endswith("\n") and frame.iloc[-1:].isna().sum().sum() > len(marks):
        frame = frame.iloc[:-1]  # The recorder was still writing its last row.
    cells = frame[[clock, *columns]]
    numbers = cells.apply(lambda column: pd.to_numeric(_with_points(column), errors="coerce"))
    first = str(frame[clock].iloc[0]) if len(frame) else ""
    if is_dated := bool(_DATED.match(first)):
        stamps = pd.to_datetime(frame[clock], format="ISO8601", utc=True, errors="coerce")
        numbers[clock] = (stamps - pd.Timestamp(0, tz=UTC)).dt.total_seconds()
    if len(frame) < 2 or not columns or numbers[clock].isna().mean() > 0.5:
        raise _no_recording(path, "its rows do not hold times in seconds and samples")
    wrong = (numbers.isna() & cells.notna()).to_numpy(copy=True)
    wrong[:, numbers.isna().all().to_numpy()] = False  # A column of remarks.
    wrong[:, 0] = ~np.isfinite(numbers[clock])
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        cell = cells.iat[row, column]
        raise RecordingError(
            f"{path}: line {table.first_line + frame.index[row]} has "
            f"{'nothing' if pd.isna(cell) else repr(cell)} under "
            f"{table.header[cells.columns[column]]!r}. Correct or remove that line."
        )
    labels = [
        frame[index].fillna("").str.strip().str.replace(r"^(\d+)[.,]0*$", r"\1", regex=True)
        for index in marks
    ]
    is_local = is_dated and not re.search(r"(Z|[+-]\d\d:?\d\d)\s*$", first)
    texts = [column.replace("0", "").to_numpy(object) for column in labels]
    return numbers.to_numpy(float, copy=True).T, texts, is_local


def _with_points(column: Any) -> Any:
    """Let a column with one stray word still show its numbers, so that the word is named."""
    return (
        column
        if column.dtype.kind in "fiu"
        else column.astype(str).str.replace(",", ".").where(column.notna())
    )


def _timing(path: Path, times: NDArray[np.float64]) -> tuple[float, list[int]]:
    """Give the sampling rate, and the row at which each unbroken run starts."""
    steps = np.diff(times)
    # Stamps are rounded, and those of wireless packets come in bursts.
    longest = max(2.5 * np.median(steps), 1.5 * np.quantile(np.abs(steps), 0.99))
    unbroken = np.abs(steps) <= longest
    step = steps[unbroken].mean()
    if not 0 < step <= 1 / _MIN_SFREQ or longest > 0.5:
        raise _no_recording(
            path, f"its time stamps do not rise {_MIN_SFREQ} or more times a second"
        )
    if (steps < -max(longest, 0.5)).any():
        raise RecordingError(f"{path}: its time stamps jump back. Split the file where they do.")
    nearest = min(_RATES, key=lambda rate: abs(rate * step - 1))
    sfreq = nearest if abs(nearest * step - 1) < 0.005 else round(1 / step)
    return float(sfreq), [0, *(np.flatnonzero(~unbroken) + 1).tolist()]


HEADBAND = Format(read_headband, peek=read_headband, is_generic=True)
