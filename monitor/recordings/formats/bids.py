"""BIDS sidecars, which overrule what the data file says. A plain `scans.tsv` dates any file."""

import csv
import io
import json
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from monitor.core.errors import RecordingError
from monitor.core.text import decode, listing
from monitor.core.units import volts_per
from monitor.recordings import limits
from monitor.recordings.channels import clean_name
from monitor.recordings.recording import (
    Marker,
    Recording,
    Signal,
    is_break,
    known_start,
    without_triggers,
)
from monitor.recordings.tables.delimited import find_table
from monitor.recordings.tables.numbers import header_number

_RUN = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+){0,9})_(i?eeg)\.[a-z.]+", re.IGNORECASE)
SIDECAR = re.compile(
    r"sub-.*(_(channels|electrodes|events|scans|sessions|features)\.tsv|\.json|\.tsv\.gz)|scans\.tsv"
)
_KINDS = {"eeg": "eeg", "seeg": "contact", "ecog": "contact", "dbs": "contact", "trig": "trigger"}
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_MILLIAMPERES = {"a": 1e3, "ampere": 1e3, "amperes": 1e3, "ma": 1.0, "ua": 1e-3, "μa": 1e-3}
_MOST_AMPERES = 0.1  # No brain is stimulated with more, so a larger number is in another unit.

Rows = list[tuple[int, dict[str, str]]]  # A line's number, and its cells that have a value.


def sidecars(path: Path) -> list[Path]:
    """List the files that describe a recording, and those of its own name that may yet come."""
    files = list(_scans_files(path))
    if run := _RUN.fullmatch(path.name):
        for ending in ("channels.tsv", "events.tsv", "events.json"):
            files += [path.with_name(f"{run[1]}_{ending}"), *_inherited(path, ending)]
        files += _placement(path)
    return files


def with_start(recording: Recording, path: Path) -> Recording:
    """Take the start from `scans.tsv`, if one lists the file."""
    for table in filter(Path.is_file, _scans_files(path)):
        own = path.absolute().relative_to(table.parent).as_posix().casefold()
        for line, row in _rows(table, "filename"):
            name = row.get("filename", "").replace("\\", "/").removeprefix("./").casefold()
            if name == own and "acq_time" in row:
                return _dated(recording, row["acq_time"], f"{table}: line {line}")
    return recording


def with_sidecars(recording: Recording, path: Path) -> Recording:
    """Take channels' types and status, electrodes' positions and events from the sidecars."""
    if not _RUN.fullmatch(path.name) or not recording.signals:
        return recording
    for table in _inherited(path, "channels.tsv")[:1]:
        recording = _with_channels(recording, table)
    if files := _placement(path):
        recording = _with_positions(recording, *files)
    for table in _inherited(path, "events.tsv")[: not recording.epoched]:
        described: dict[str, Any] = {}
        for file in reversed(_inherited(path, "events.json")):
            described |= _json(file)
        recording = _with_events(recording, table, described)
    return recording


def _scans_files(path: Path) -> Iterator[Path]:
    folder = path.absolute().parent
    if run := _RUN.fullmatch(path.name):
        owner = "_".join(re.findall(r"(?:^sub|(?<=_)ses)-[^_]+", run[1]))
        yield folder.parent / f"{owner}_scans.tsv"
        if "_" in owner:
            yield folder.parent.parent / f"{owner.partition('_')[0]}_scans.tsv"
    yield folder / "scans.tsv"


def _inherited(path: Path, ending: str) -> list[Path]:
    """Give the sidecars that apply by BIDS's inheritance principle, the most specific first."""
    entities, found = path.name.rpartition("_")[0].split("_"), []
    names = [
        "_".join([*some, ending])
        for count in range(len(entities), -1, -1)
        for some in combinations(entities, count)
    ]
    for folder in path.absolute().parents[:4]:
        found += [folder / name for name in names if (folder / name).is_file()]
        if (folder / "dataset_description.json").is_file():
            return found
    # Outside a data set, the folders above are not its own.
    return [file for file in found if file.name.startswith("sub-")]


def _placement(path: Path) -> list[Path]:
    """Give a table of electrodes and its coordinate system. Their names may add a space."""
    entities = set(path.name.split("_")[:-1])
    for table in sorted(path.absolute().parent.glob("sub-*_electrodes.tsv")):
        system = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        own = {each for each in table.name.split("_")[:-1] if not each.startswith("space-")}
        if own <= entities and system.is_file():
            return [table, system]
    return []


def _rows(path: Path, required: str) -> Rows:
    limits.check_header(path)
    table = find_table(path, lambda cells: required in map(str.casefold, cells))
    if table is None:
        raise RecordingError(f"{path}: it has no column {required!r}, which BIDS requires.")
    header = [heading.casefold() for heading in table.header]
    limits.check(path, table.body.count("\n"), limits.MARKERS, "rows")
    # BIDS quotes only to protect a tab, so a lone quotation mark is text.
    rows = []
    for line, text in enumerate(io.StringIO(table.body), table.first_line):
        cells = map(str.strip, next(csv.reader([text.rstrip("\n")], delimiter=table.delimiter), []))
        pairs = zip(header, cells, strict=False)
        if row := {key: cell for key, cell in pairs if cell.casefold() not in ("", "n/a", "nan")}:
            rows.append((line, row))
    return rows


def _json(path: Path) -> dict[str, Any]:
    limits.check_header(path)
    try:
        document = json.loads(decode(path.read_bytes()))
    except ValueError as error:
        raise RecordingError(f"{path}: not valid JSON ({error}). Correct it.") from None
    return document if isinstance(document, dict) else {}


def _number(text: str, where: str) -> float:
    with suppress(ValueError):
        return header_number(text)
    raise RecordingError(f"{where} has {text[:40]!r} in place of a number. Correct it.")


def _dated(recording: Recording, text: str, where: str) -> Recording:
    try:
        if len(text) < len("2024-07-01T23:10"):
            raise ValueError(text)
        start = datetime.fromisoformat(text)
    except ValueError:
        raise RecordingError(
            f"{where} has the acq_time {text[:40]!r}. Write it like 2024-07-01T23:10:00."
        ) from None
    own = recording.start
    if own and start.tzinfo is UTC and not own.tzinfo:
        # Converters copy a header's local time, and label it as UTC.
        if abs((start.replace(tzinfo=None) - own).total_seconds()) < 1:
            note = "scans.tsv labels the header's own time as UTC; it is taken as local time"
            return replace(recording, notes=[*recording.notes, note])
    elif own and own.replace(microsecond=0) == start:
        return recording
    notes = ["scans.tsv has a shifted date, so a diary needs the same shift"] * (start.year <= 1925)
    return replace(recording, start=known_start(start), notes=[*recording.notes, *notes])


def _by_name(rows: Rows, signals: list[Signal]) -> list[dict[str, str]]:
    """Give each signal's row. EDF cuts a name at 16 characters."""
    exact = {row.get("name", ""): row for _, row in rows}
    near = {clean_name(cut).casefold(): row for n, row in exact.items() for cut in (n[:16], n)}
    return [exact.get(s.label) or near.get(clean_name(s.label).casefold(), {}) for s in signals]


def _with_channels(recording: Recording, table: Path) -> Recording:
    rows, signals = _by_name(_rows(table, "name"), list(recording.signals)), []
    if not any(rows):
        raise RecordingError(
            f"{table}: it names none of the recording's channels "
            f"({listing((s.label for s in recording.signals), 4)}). Correct it."
        )
    for signal, row in zip(recording.signals, rows, strict=True):
        kind = _KINDS.get(row["type"].casefold(), "other") if "type" in row else signal.kind
        # The header's unit belongs to its numbers. Converters write µV here whatever those are.
        unit = signal.unit if volts_per(signal.unit) else row.get("units", signal.unit)
        bad = signal.bad or row.get("status", "").casefold() == "bad"
        signals.append(replace(signal, kind=kind, unit=unit, bad=bad))
    unlisted = [s.label for s, row in zip(signals, rows, strict=True) if not row]
    notes = [f"channels.tsv does not list {listing(unlisted)}"] * bool(unlisted)
    return replace(recording, signals=signals, notes=[*recording.notes, *notes])


def _with_positions(recording: Recording, table: Path, system: Path) -> Recording:
    stated = _json(system)
    metres = _METRES.get(str(stated.get("EEGCoordinateUnits", stated.get("iEEGCoordinateUnits"))))
    signals = list(recording.signals)
    for index, row in enumerate(_by_name(_rows(table, "name"), signals) if metres else ()):
        if metres and {"x", "y", "z"} <= row.keys():
            place = [metres * _number(row[axis], f"{table}: {row['name']}") for axis in "xyz"]
            signals[index] = replace(signals[index], position=tuple(place))
    return replace(recording, signals=signals)


def _with_events(recording: Recording, table: Path, described: dict[str, Any]) -> Recording:
    """The table is the corrected copy of the file's markers and trigger channels."""
    column = described.get("electrical_stimulation_current")
    unit = str(column.get("Units", "")) if isinstance(column, dict) else ""
    markers, n_bad = [], 0
    for line, row in _rows(table, "onset"):
        label = row.get("trial_type") or row.get("value") or "1"
        if "onset" not in row or is_break(label):
            continue
        if row.get("status", "").casefold() == "bad":
            n_bad += 1
            continue
        where = f"{table}: line {line}"
        times = (_number(row.get(key, "0"), where) for key in ("onset", "duration"))
        site, dose = row.get("electrical_stimulation_site"), _dose(row, unit, where)
        markers.append(Marker(label, next(times), next(times), row.get("value"), site, dose))
    if not markers and not n_bad:
        return recording
    markers = _stored(markers, recording, table)
    signals = without_triggers(recording.signals)
    notes = [f"{n_bad} events whose status is bad are left out"] * bool(n_bad)
    return replace(recording, signals=signals, markers=markers, notes=[*recording.notes, *notes])


def _dose(row: dict[str, str], unit: str, where: str) -> str | None:
    """Read a current in amperes, as BIDS asks, or in the unit that the cell or sidecar gives."""
    if (cell := row.get("electrical_stimulation_current")) is None:
        return None
    number = re.sub(r"[^\d.]*$", "", cell[:40])
    unit = cell.casefold()[len(number) :].strip() or unit.casefold()
    value = abs(_number(number, where))
    if (unit or "a") not in _MILLIAMPERES or (not unit and value > _MOST_AMPERES):
        raise RecordingError(
            f"{where} has a current of {cell!r}, which cannot be amperes. Write it like '2 mA', or "
            "give the column's Units in events.json."
        )
    dose = f"{value * _MILLIAMPERES[unit or 'a']:.4g} mA"
    width = row.get("electrical_stimulation_pulsewidth")
    return f"{dose} (width {width})" if width else dose


def _stored(markers: list[Marker], recording: Recording, table: Path) -> list[Marker]:
    """In a file with gaps, some converters count onsets through the gaps and others skip them."""
    segments = recording.segments
    starts = [each.time_s - segments[0].time_s for each in segments]
    moved = []
    for marker in markers:
        index = max(0, bisect_right(starts, marker.at_s) - 1)
        if (within_s := marker.at_s - starts[index]) < segments[index].duration_s:
            moved.append(marker._replace(at_s=segments[index].at_s + within_s))
    last_s = max((marker.at_s for marker in markers), default=0.0)
    if all(
        abs(s - each.at_s) < 1e-3
        for s, each in zip(starts, segments, strict=True)
        if each.at_s <= last_s
    ):
        return markers
    own = [round(marker.at_s, 2) for marker in recording.markers]
    scores = [
        (
            np.isin([round(m.at_s, 2) for m in each], own).sum(),
            sum(m.at_s < recording.stored_s for m in each),
        )
        for each in (markers, moved)
    ]
    if scores[0] == scores[1]:
        raise RecordingError(
            f"{table}: the recording has gaps, and it is unclear whether these onsets count them. "
            "Export each part as a run of its own."
        )
    return markers if scores[0] > scores[1] else moved
