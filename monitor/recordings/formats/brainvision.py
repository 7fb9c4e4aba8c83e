"""BrainVision.

MNE's reader is not used, because it drops the time stamps of pauses and follows the file names
inside a renamed header to the wrong data.
"""

import json
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Stimulation
from monitor.core.errors import NotARecordingError, RecordingError
from monitor.core.text import decode
from monitor.recordings import limits
from monitor.recordings.formats.multiplexed import sample_readers
from monitor.recordings.formats.sections import Sections, candidates, companion
from monitor.recordings.recording import (
    Format,
    Marker,
    Recording,
    Segment,
    Signal,
    known_start,
    whole_rate,
)

_FORMATS = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_BREAK = "New Segment"


def brainvision_files(path: Path) -> list[Path]:
    """List the data and marker files, under the names in the header and under its own."""
    common = Sections(path).table("common infos")
    names = [common[key] for key in ("datafile", "markerfile") if common.get(key)]
    return [file for name in names for file in (*candidates(path, name), companion(path, name))]


def read_brainvision(path: Path) -> Recording:
    """Read the header and markers; binary samples are read later, as they are needed."""
    header = Sections(path)
    common, channels = header.table("common infos"), header.table("channel infos")
    try:
        count = int(common["numberofchannels"])
        sfreq = round(whole_rate(1e6 / float(common["samplinginterval"].replace(",", "."))), 6)
        if count < 1 or not sfreq > 0:
            raise ValueError(f"{count} channels at {sfreq:g} Hz")
        limits.check(path, count, limits.CHANNELS, "channels")
        # By the specification, channels are numbered if the header has no names.
        rows = [_split(channels[f"ch{i}"] if channels else str(i), 4) for i in range(1, count + 1)]
        gains = np.array([float(row[2] or 1) for row in rows])
        data_name = common["datafile"]
    except RecordingError:
        raise
    except (KeyError, ValueError, ArithmeticError) as error:
        raise RecordingError(
            f"{path}: the BrainVision header is incomplete ({error}). Copy or export it again."
        ) from None
    if f"ch{count + 1}" in channels:
        raise RecordingError(
            f"{path}: the header lists more channels than NumberOfChannels={count}. Correct it."
        )
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise RecordingError(f"{path}: it holds spectra, not EEG. Export the raw data.")
    if common.get("averaged", "").upper() == "YES":
        raise NotARecordingError(f"{path}: it holds an average, not trials. Export the raw data.")
    own = header.table("excitability monitor")  # The daemon's archive adds this section.
    kinds = dict.fromkeys(json.loads(own.get("noteeg", "[]")), "other")
    gains[~(np.abs(gains) < 1e15)] = 0
    # By the specification, an empty unit is microvolts.
    signals = [
        Signal(row[0], row[3] or "µV", sfreq, kinds.get(row[0]), bad=not gain, step=abs(gain))
        for row, gain in zip(rows, gains.tolist(), strict=True)
    ]
    stored_count = count + (path.suffix.lower() == ".ahdr")  # It has a channel that is not listed.
    samples, n_samples = _open_samples(path, companion(path, data_name), header, stored_count)
    notes: list[str] = []
    entries = []
    marker_name = common.get("markerfile") or f"{path.stem}.vmrk"
    if common.get("markerfile") or path.with_name(marker_name).is_file():
        entries = _read_markers(companion(path, marker_name), sfreq, n_samples, notes)
    breaks: dict[float, datetime | None] = {0.0: None}
    segmented = common.get("segmentationtype", "").upper()
    if segmented in ("MARKERBASED", "FIXTIME") and (
        size := int(common.get("segmentdatapoints", 0))
    ):
        limits.check(path, n_samples / size, limits.MARKERS, "segments")
        breaks |= {first / sfreq: None for first in range(0, n_samples, size)}
    for marker, stamp in entries:
        if marker.label == _BREAK:
            breaks[marker.at_s] = stamp or breaks.get(marker.at_s)
    start = breaks[0.0]
    segments: list[Segment] = []
    for at_s, end_s in pairwise([*sorted(breaks), n_samples / sfreq]):
        stamp = breaks[at_s]
        follows_s = segments[-1].time_s + segments[-1].duration_s if segments else 0.0
        time_s = (stamp - start).total_seconds() if start and stamp else follows_s
        segments.append(Segment(at_s, end_s - at_s, time_s))
    if start and not segmented.endswith(("BASED", "TIME")) and None in breaks.values():
        notes.append("a pause has no time stamp, so what follows it may be dated too early")
    read, read_into = sample_readers(samples, gains)
    in_utc = own.get("timezone") == "UTC"
    given = json.loads(own.get("stimulation", "null"))
    return Recording(
        str(path),
        "BrainVision",
        start.replace(tzinfo=UTC) if start and in_utc else known_start(start),
        signals,
        segments,
        [marker for marker, _ in entries if marker.label != _BREAK],
        read,
        wall_clock=True,
        epoched=segmented == "MARKERBASED",
        unit_is_fixed=bool(own),
        notes=notes,
        stimulation=given and Stimulation(given["site"], given["dose"], tuple(given["contacts"])),
        read_into=read_into,
        is_one_block=bool(own),
    )


def _split(entry: str, count: int) -> list[str]:
    fields = entry.split(",", count) + [""] * count
    return [field.replace(r"\1", ",").strip() for field in fields[:count]]


def _open_samples(
    header: Path, path: Path, sections: Sections, count: int
) -> tuple[Callable[[], NDArray], int]:
    """Give a function for the samples, as (channels, samples), and their number."""
    common, binary = sections.table("common infos"), sections.table("binary infos")
    orientation = common.get("dataorientation", "MULTIPLEXED").upper()
    stored_as = common.get("dataformat", "BINARY").upper()
    if orientation not in ("MULTIPLEXED", "VECTORIZED") or stored_as not in ("ASCII", "BINARY"):
        raise RecordingError(
            f"{header}: its data are {stored_as} and {orientation}, which is unknown. Correct "
            "DataFormat and DataOrientation."
        )
    by_channel = orientation == "VECTORIZED"
    if stored_as == "ASCII":
        table = _read_text(path, sections.table("ascii infos"))
        table = table if by_channel else table.T
        if table.ndim != 2 or len(table) != count:
            raise RecordingError(
                f"{header}: {path.name} does not hold {count} channels. Export it as binary."
            )
        return lambda: table, table.shape[1]
    name = binary.get("binaryformat", "INT_16").upper()
    if name not in _FORMATS:
        raise RecordingError(f"{header}: BinaryFormat {name} is unknown. Export IEEE_FLOAT_32.")
    for key in ("ChannelOffset", "SegmentHeaderSize"):
        if int(binary.get(key.casefold(), 0)):
            raise RecordingError(f"{header}: data with a {key} cannot be read. Export it again.")
    big_endian = binary.get("usebigendianorder", "").upper() == "YES" and "INT" in name
    dtype = np.dtype((">" if big_endian else "<") + _FORMATS[name])
    offset, trailer = (max(0, int(binary.get(key, 0))) for key in ("dataoffset", "trailersize"))
    n_samples = (path.stat().st_size - offset - trailer) // (count * dtype.itemsize)
    stated = int(common.get("datapoints", 0))
    if n_samples < 1 or (by_channel and stated > n_samples):
        raise RecordingError(f"{header}: {path.name} is empty or cut short. Copy it again.")
    if 0 < stated < n_samples:
        if n_samples > 1.001 * stated + 1:
            raise RecordingError(
                f"{header}: {path.name} holds {n_samples} samples, but DataPoints is {stated}. "
                "Correct DataPoints, NumberOfChannels or BinaryFormat."
            )
        n_samples = stated

    def samples() -> NDArray:
        return np.memmap(path, dtype, "r", offset, (count, n_samples), "C" if by_channel else "F")

    return samples, n_samples


def _read_text(path: Path, layout: dict[str, str]) -> NDArray[np.float64]:
    limits.check_size(path, limits.TEXT_BYTES)
    text = decode(path.read_bytes()).replace(layout.get("decimalsymbol") or ".", ".")
    skipped, lines = int(layout.get("skipcolumns", 0)), text.splitlines()
    rows = (line.split()[skipped:] for line in lines[int(layout.get("skiplines", 0)) :])
    return np.array([np.array(row, float) for row in rows if row])


def _read_markers(
    path: Path, sfreq: float, n_samples: int, notes: list[str]
) -> list[tuple[Marker, datetime | None]]:
    sections = Sections(path)
    pairs = [pair for pair in sections.pairs("marker infos") if pair[0].casefold()[:2] == "mk"]
    limits.check(path, len(pairs), limits.MARKERS, "markers")
    if pairs and sections.ends_in_line and pairs[-1][1].count(",") < 3:
        pairs.pop()  # The recorder had written only some digits of its position.
    entries = []
    for key, entry in pairs:
        kind, text, position, size, _, stamp = _split(entry, 6)
        is_break = kind.casefold() == _BREAK.casefold()
        try:
            sample, length = max(int(position) - 1, 0), int(size or 1)
            time = _stamp(stamp) if is_break else None
        except ValueError:
            raise RecordingError(
                f"{path}: cannot read the marker {key}={entry[:80]}. Correct or remove that line."
            ) from None
        label = _BREAK if is_break else "/".join(filter(None, (kind, text)))
        if sample < n_samples:
            entries.append((Marker(label, sample / sfreq, length / sfreq * (length > 1)), time))
    if len(entries) < len(pairs):
        notes.append(f"{len(pairs) - len(entries)} markers lie outside the recorded data")
    return entries


def _stamp(text: str) -> datetime | None:
    """Read YYYYMMDDhhmmss and any digits of a fraction. Anonymisers write zeros."""
    if not text[:8].strip("0"):
        return None
    if not re.fullmatch(r"[0-9]{14,20}", text):
        raise ValueError(text)
    whole = datetime.strptime(text[:14], "%Y%m%d%H%M%S")
    return whole + timedelta(microseconds=int(text[14:].ljust(6, "0")))


BRAINVISION = Format(
    read_brainvision,
    peek=read_brainvision,
    beside=(".eeg", ".dat", ".seg", ".vmrk", ".amrk"),
    files=brainvision_files,
)
