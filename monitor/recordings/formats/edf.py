"""EDF, EDF+ and BDF.

MNE's reader is not used, because it ignores the gaps of EDF+D, resamples mixed rates, and guesses
units and start times.
"""

import re
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import RecordingError
from monitor.core.text import decode
from monitor.recordings import limits
from monitor.recordings.formats.edf_annotations import AGAIN, Timeline, read_ends, read_timeline
from monitor.recordings.formats.edf_samples import Layout, readers
from monitor.recordings.recording import Format, Recording, Signal, known_start, whole_rate

_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefilter": 80,
    "samples per record": 8,
    "reserved": 32,
}
_NOTES = re.compile(r"[eb]df[ _]annotations?", re.IGNORECASE)
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_STARTDATE = re.compile(r"STARTDATE (\d\d?)-([A-Z]{3})-(\d{4})")


def peek_edf(path: Path) -> Recording:
    """Read only the header and the two outer records: gaps and markers are left out."""
    return read_edf(path, whole=False)


def read_edf(path: Path, *, whole: bool = True) -> Recording:
    """Read the header and annotations; samples are read later, as they are needed."""
    head, fields = _read_header(path)
    is_bdf = head[:1] == b"\xff"
    is_note = [bool(_NOTES.fullmatch(label)) for label in fields["label"]]
    places = [index for index, note in enumerate(is_note) if not note]
    counts = np.array(
        [_number(path, "samples per record", n) for n in fields["samples per record"]]
    )
    record_s = _number(path, "record duration", _text(head[244:252]))
    if (counts < 1).any() or (counts % 1).any():
        raise RecordingError(f"{path}: the header gives a signal no whole samples. {AGAIN}")
    if record_s < 0 or (places and not record_s):
        raise RecordingError(f"{path}: the header gives records no duration. {AGAIN}")
    fastest = float(counts[places].max()) if places else 1.0
    if places:
        limits.check(path, fastest / record_s, limits.RATE_HZ, "samples a second", AGAIN)
        record_s = fastest / whole_rate(fastest / record_s)  # Eight characters cannot hold 1/3.
    layout = _layout(path, head, counts.astype(np.int64), 3 if is_bdf else 2)
    n_records, notes = _count_records(layout, _number(path, "record count", _text(head[236:244])))
    with_gaps = head[192:197].upper() in (b"EDF+D", b"BDF+D")
    timeline: Timeline = (read_timeline if whole else read_ends)(
        layout,
        np.flatnonzero(is_note).tolist(),
        n_records,
        record_s if places else 0.0,
        record_s / fastest,
        with_gaps,
    )
    gains, shifts = np.zeros((2, len(counts)))
    signals = []
    for index in places:
        label, sfreq = fields["label"][index], float(round(counts[index] / record_s, 6))
        if is_bdf and label.casefold() == "status":  # Its integers are bits, whatever the scale.
            gains[index] = 1
        else:
            gains[index], shifts[index] = _calibration(fields, index)
        step = abs(float(gains[index]))
        signals.append(Signal(label, fields["unit"][index], sfreq, bad=not step, step=step))
    read, read_into = readers(layout, places, gains, shifts)
    start = _start(head, notes)
    return Recording(
        str(path),
        "BDF" if is_bdf else "EDF",
        start and start + timedelta(seconds=timeline.lead_s),
        signals,
        timeline.segments,
        timeline.markers,
        read,
        notes=notes + timeline.notes,
        read_into=read_into,
    )


def _text(field: bytes) -> str:
    return decode(field.replace(b"\0", b" ")).strip()


def _float(text: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e15 else np.nan


def _number(path: Path, name: str, text: str) -> float:
    if np.isnan(value := _float(text)):
        raise RecordingError(f"{path}: the header's {name} is {text!r}, not a number. {AGAIN}")
    return value


def _calibration(fields: dict[str, list[str]], index: int) -> tuple[float, float]:
    """Give a signal's gain and shift. With no gain, it counts as a bad channel."""
    low, high, digital_low, digital_high = (
        _float(fields[f"{kind} {end}"][index])
        for kind in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    if not abs(digital_high - digital_low) >= 1 or np.isnan(high - low):
        return 0.0, 0.0
    gain = (high - low) / (digital_high - digital_low)
    return gain, low - digital_low * gain


def _read_header(path: Path) -> tuple[bytes, dict[str, list[str]]]:
    """Give the fixed header and each signal's fields. The patient's name is never decoded."""
    with path.open("rb") as file:
        head = file.read(256)
        if head[:1] not in (b"0", b"\xff"):
            raise RecordingError(f"{path}: it does not start with an EDF or BDF header. {AGAIN}")
        count = int(_number(path, "signal count", _text(head[252:]))) if len(head) == 256 else 1
        limits.check(path, count, limits.CHANNELS, "channels in its header", AGAIN)
        body = file.read(256 * max(count, 0))
    if count < 1 or len(body) < 256 * count:
        raise RecordingError(f"{path}: the header is cut short. {AGAIN}")
    fields, at = {}, 0
    for name, width in _SIGNAL_FIELDS.items():
        fields[name] = [_text(body[at + width * i : at + width * (i + 1)]) for i in range(count)]
        at += width * count
    return head, fields


def _layout(path: Path, head: bytes, counts: NDArray[np.int64], sample_bytes: int) -> Layout:
    """Where the header misstates its own length, the file's size says where the records start."""
    usual, stated = 256 * (len(counts) + 1), _float(_text(head[184:192]))
    record_bytes = int(counts.sum()) * sample_bytes
    limits.check(path, record_bytes, limits.RECORD_BYTES, "bytes in a record", AGAIN)
    size = path.stat().st_size
    if not stated > usual or (size - usual) % record_bytes == 0:
        return Layout(path, usual, sample_bytes, counts)
    if (size - stated) % record_bytes:
        raise RecordingError(
            f"{path}: the header gives its length as {stated:.0f} bytes, but its signals take "
            f"{usual}, so the samples cannot be found. {AGAIN}"
        )
    return Layout(path, int(stated), sample_bytes, counts)


def _count_records(layout: Layout, declared: float) -> tuple[int, list[str]]:
    present, rest = divmod(layout.path.stat().st_size - layout.header_bytes, layout.record_bytes)
    if present < 1:
        raise RecordingError(f"{layout.path}: it has a header but no whole record. {AGAIN}")
    limits.check(layout.path, present, limits.RECORDS, "records")
    if declared == present:
        return present, []
    if not 1 <= declared < present:
        return present, [f"the file is unfinished or cut; its {present} whole records are used"]
    if rest and (present * layout.record_bytes + rest) % declared == 0:
        raise RecordingError(
            f"{layout.path}: its records are longer than the header says, so its channels cannot "
            f"be told apart. {AGAIN}"
        )
    return int(declared), [f"{present - declared:.0f} records after the last are ignored"]


def _start(head: bytes, notes: list[str]) -> datetime | None:
    """Give the local start time; None for the placeholder of anonymised files, or nonsense."""
    short = full = None
    if len(parts := [int(n) for n in re.findall(r"[0-9]+", _text(head[168:176]))]) == 3:
        day, month, year = parts
        short = _date(year + (0 if year > 99 else 1900 if year >= 85 else 2000), month, day)
    # EDF+ repeats the date, with its century and its month's name.
    if (found := _STARTDATE.match(_text(head[88:168]).upper())) and found[2] in _MONTHS.split():
        full = _date(int(found[3]), _MONTHS.split().index(found[2]) + 1, int(found[1]))
    if short and full and f"{short:%d%m%y}" not in (f"{full:%d%m%y}", "010185"):
        notes.append(f"the header gives two dates, {short} and {full}; the second is used")
    clock = [int(n) for n in re.findall(r"[0-9]+", _text(head[176:184]))]
    if not (chosen := full or short) or len(clock) != 3:
        return None
    hours, minutes, seconds = clock
    if clock > [24, 0, 0] or minutes > 59 or seconds > 60:
        return None
    midnight = datetime.combine(chosen, time())
    return known_start(midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds))


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day) if 1900 <= year < 2200 else None
    except ValueError:
        return None


EDF = Format(read_edf, peek_edf)
