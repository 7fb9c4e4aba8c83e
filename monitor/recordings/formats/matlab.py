"""MATLAB files: FieldTrip's raw data are read, and other arrays are described."""

import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.core.text import listing
from monitor.recordings import limits
from monitor.recordings.recording import (
    Format,
    Marker,
    Recording,
    Segment,
    Signal,
    array_reader,
    whole_rate,
)

_COMPRESSED = 15
_ADVICE = (
    "They do not say which axis is channels or trials, nor their unit. In Python, put them in an "
    "mne.EpochsArray and give that to monitor.measure"
)


def read_matlab(path: Path) -> Recording:
    """Read the whole file, if it holds a structure."""
    import pymatreader
    from scipy.io import whosmat

    with path.open("rb") as file:
        if file.read(6) != b"MATLAB":
            raise NotARecordingError(f"{path}: not a MATLAB file. Export it as EDF.")
    try:
        variables = whosmat(path)
    except NotImplementedError:  # Version 7.3 is HDF5.
        variables = None
    if variables is None or any(kind == "struct" for *_, kind in variables):
        check_unpacked_size(path)
        contents = pymatreader.read_mat(path)
        found = {
            name: value
            for name, value in contents.items()
            if isinstance(value, dict) and {"trial", "time", "label"} <= value.keys()
        }
        if len(found) > 1:
            raise RecordingError(f"{path}: it holds {listing(found)}. Save each to its own file.")
        if found:
            return _fieldtrip(path, *found.values())
        variables = variables or [(n, getattr(v, "shape", ()), "") for n, v in contents.items()]
    arrays = listing(
        f"{name} ({' × '.join(map(str, shape))})" if shape else name for name, shape, _ in variables
    )
    return Recording.without_signals(str(path), "MATLAB", f"the plain arrays {arrays}. {_ADVICE}")


def check_unpacked_size(path: Path) -> None:
    """Add up the sizes that compressed variables state, before any is unpacked."""
    limits.check_size(path, limits.LOADED_BYTES)
    total = 0
    with path.open("rb") as file:
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(file.read(128)[124:])  # Versions 5 to 7.
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}2I", tag)
            if not size or (end := file.tell() + size) > path.stat().st_size:
                raise RecordingError(f"{path}: it promises more than it holds. Copy it again.")
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(1024), 8)
                size = struct.unpack(f"{order}2I", inner)[1]
            total += size
            file.seek(end)
    limits.check(path, total, limits.LOADED_BYTES, "bytes when unpacked", "Export it as EDF.")


def _fieldtrip(path: Path, data: dict[str, Any]) -> Recording:
    """FieldTrip states no start, and seldom a unit."""
    labels = np.atleast_1d(data["label"]).tolist()
    trials, times = (
        each if isinstance(each, list) else [each] for each in (data["trial"], data["time"])
    )
    if any(np.ndim(trial) > 2 for trial in trials) or len(trials) != len(times):
        raise NotARecordingError(f"{path}: it holds FieldTrip's results. Save the raw structure.")
    trials = [
        np.reshape(trial, (len(labels), len(time)))
        for trial, time in zip(trials, times, strict=True)
    ]
    sfreq = whole_rate(round((len(times[0]) - 1) / float(times[0][-1] - times[0][0]), 6))
    header = data["hdr"] if isinstance(data.get("hdr"), dict) else {}
    stated = (np.atleast_1d(header.get(key, [])).tolist() for key in ("label", "chanunit"))
    units = {label: unit for label, unit in zip(*stated, strict=False) if unit != "unknown"}
    signals = [Signal(str(label), str(units.get(label, "")), sfreq) for label in labels]
    edges = np.cumsum([0, *map(len, times)]) / sfreq
    origins = np.reshape(data.get("sampleinfo", []), (-1, 2))[:, 0]
    original_hz = float(header.get("Fs", sfreq))
    known = (origins - origins[0]) / original_hz if len(origins) == len(trials) else edges
    segments = [Segment(edges[i], edges[i + 1] - edges[i], known[i]) for i in range(len(trials))]
    read = array_reader(np.hstack(trials))
    recording = Recording(str(path), "FieldTrip", None, signals, segments, [], read)
    if len(trials) == 1:
        return recording
    codes = np.asarray(data.get("trialinfo", []))
    has_codes = codes.dtype.kind in "fiu" and codes.size and not codes.size % len(trials)
    codes = codes.reshape(len(trials), -1)[:, 0] if has_codes else np.ones(len(trials))
    markers = [
        Marker(f"{code:g}", at_s + round(-time[0] * sfreq) / sfreq)
        for code, at_s, time in zip(codes, edges, times, strict=False)
        if time[0] <= 0 <= time[-1]
    ]
    return replace(recording, markers=markers, epoched=True)


MATLAB = Format(read_matlab, is_generic=True)
