"""MNE's own objects, and the formats that MNE reads well: FIF and EEGLAB."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.recordings import limits
from monitor.recordings.formats.matlab import check_unpacked_size
from monitor.recordings.recording import (
    Format,
    Marker,
    Recording,
    Segment,
    Signal,
    array_reader,
    is_break,
    known_start,
    without_triggers,
)

_KINDS = {"eeg": "eeg", "seeg": "contact", "ecog": "contact", "dbs": "contact", "stim": "trigger"}
# MNE labels their local times as UTC.
_LOCAL_TIME_SUFFIXES = {".edf", ".bdf", ".gdf", ".eeg", ".dat", ".data", ".cdt"}


def read_fif(path: Path) -> Recording:
    """Read raw data or epochs. Raw data take their events from a side file, if there is one."""
    import mne

    if re.search(r"[-_]eve\.fif", path.name, re.IGNORECASE):
        raise NotARecordingError(f"{path}: it holds only events. Give the recording beside it.")
    if _continues_another(path):
        raise NotARecordingError(f"{path}: it continues another file. Give the first part.")

    def load() -> Recording:
        kind = mne.what(path)
        if kind == "epochs":
            limits.check_size(path, limits.LOADED_BYTES)
            return from_mne(mne.read_epochs(path), str(path), "FIF epochs")
        if kind == "unknown":
            raise ValueError("it is not a whole FIF file")
        if kind != "raw":
            raise NotARecordingError(f"{path}: it holds {kind}, not raw EEG or epochs.")
        raw = mne.io.read_raw_fif(path)
        recording = from_mne(raw, str(path), "FIF")
        if side := next((file for file in _side_names(path) if file.is_file()), None):
            events = mne.read_events(side)
            at_s = (events[:, 0] - raw.first_samp) / raw.info["sfreq"]
            markers = [Marker(str(code), at) for code, at in zip(events[:, 2], at_s, strict=True)]
            # The side file is the corrected copy of what a trigger channel holds.
            signals = without_triggers(recording.signals)
            markers, notes = [*recording.markers, *markers], [f"events come from {side.name}"]
            return replace(recording, signals=signals, markers=markers, notes=notes)
        return recording

    return keeping_warnings(load)


def peek_fif(path: Path) -> Recording | None:
    """Open raw data, whose samples stay on disk. Epochs would be loaded, and join nothing."""
    import mne

    return read_fif(path) if mne.what(path) == "raw" else None


def fif_files(path: Path) -> list[Path]:
    """List the side files for events, and the later parts of a large recording."""
    files = _side_names(path)
    for number in range(1, 1000):
        name = re.sub(r"split-0*1_", f"split-{number + 1:02}_", path.name)
        files.append(path.with_name(name if name != path.name else f"{path.stem}-{number}.fif"))
        if not files[-1].exists():
            break
    return files


def read_eeglab(path: Path) -> Recording:
    """Read a continuous or epoched `.set`."""
    import mne

    check_unpacked_size(path)

    def load() -> Recording:
        try:
            data = mne.io.read_raw_eeglab(path)
        except TypeError:  # MNE's way of saying that the file holds epochs.
            data = mne.read_epochs_eeglab(path)
        return from_mne(data, str(path), "EEGLAB")

    return keeping_warnings(load)


def from_mne(data: Any, name: str, format_name: str = "MNE") -> Recording:
    """Wrap an `mne.io.Raw` or `mne.Epochs`, which is not changed."""
    info, sfreq = data.info, float(data.info["sfreq"])
    signals = [
        Signal(
            channel["ch_name"],
            "V",
            sfreq,
            _KINDS.get(kind, "other"),
            position=tuple(channel["loc"][:3]),
            bad=channel["ch_name"] in info["bads"],
        )
        for channel, kind in zip(info["chs"], data.get_channel_types(), strict=True)
    ]
    start: datetime | None = info["meas_date"]
    files = [Path(file) for file in getattr(data, "filenames", ()) if file]
    if start and files and files[0].suffix.lower() in _LOCAL_TIME_SUFFIXES:
        start = start.replace(tzinfo=None)
    start = known_start(start)
    is_epochs = hasattr(data, "events")
    if is_epochs:  # Their events are known, and a trigger channel would repeat them.
        signals = without_triggers(signals)
    parts = _epochs_parts(data, name) if is_epochs else _raw_parts(data)
    return Recording(
        name, format_name, start, signals, *parts, epoched=is_epochs, unit_is_fixed=True
    )


def _raw_parts(raw: Any) -> tuple[list[Segment], list[Marker], Any]:
    notes, first_s = raw.annotations, float(raw.first_time)
    markers = [
        Marker(str(label), float(onset) - first_s, float(duration))
        for label, onset, duration in zip(
            notes.description, notes.onset, notes.duration, strict=True
        )
    ]
    sfreq = raw.info["sfreq"]
    cuts = {round(m.at_s * sfreq) for m in markers if is_break(m.label)}
    edges = sorted({0, raw.n_times} | {cut for cut in cuts if 0 < cut < raw.n_times})
    segments = [
        Segment(first / sfreq, (stop - first) / sfreq, first_s + first / sfreq)
        for first, stop in pairwise(edges)
    ]

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.float64]:
        return raw.get_data(list(chosen), first, stop, verbose="error")

    if not raw.preload:  # A header that promises more than the file holds fails now, not midway.
        read([0], raw.n_times - 1, raw.n_times)
    return segments, [marker for marker in markers if not is_break(marker.label)], read


def _epochs_parts(epochs: Any, name: str) -> tuple[list[Segment], list[Marker], Any]:
    epochs = epochs if epochs.preload else epochs.copy()  # Loading drops bad epochs in place.
    data = epochs.get_data(verbose="error")
    sfreq, tmin = epochs.info["sfreq"], float(epochs.tmin)
    if not len(data) or not tmin <= 0.5 / sfreq <= epochs.tmax:
        raise RecordingError(f"{name}: no epoch holds its stimulus. Cut epochs from before 0 s.")
    length_s = data.shape[2] / sfreq
    # Events count samples of the recording that the epochs came from, before any resampling.
    times = epochs.events[:, 0] / float(np.ravel(getattr(epochs, "_raw_sfreq", sfreq))[0])
    if len(times) > 1 and np.median(np.diff(times)) < 0.01:  # `EpochsArray` numbers them 0, 1, 2.
        times = np.arange(len(times)) * length_s - tmin
    # From EEGLAB, a label lists every event within the epoch: "flash/flash".
    labels = {c: "/".join(dict.fromkeys(label.split("/"))) for label, c in epochs.event_id.items()}
    segments = [Segment(i * length_s, length_s, time + tmin) for i, time in enumerate(times)]
    markers = [
        Marker(labels.get(code, str(code)), i * length_s + round(-tmin * sfreq) / sfreq)
        for i, code in enumerate(epochs.events[:, 2])
    ]
    return segments, markers, array_reader(np.concatenate(list(data), axis=1))


def keeping_warnings(load: Callable[[], Recording]) -> Recording:
    """Open a file through MNE, and keep its warnings as notes."""
    import mne

    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        recording = load()
    texts = [str(each.message) for each in caught if each.category is RuntimeWarning]
    notes = [f"MNE: {text}" for text in texts if "naming conventions" not in text]
    return replace(recording, notes=[*recording.notes, *dict.fromkeys(notes)])


def _side_names(path: Path) -> list[Path]:
    stem = re.sub(r"\.fif(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    stems = [stem, re.sub(r"[-_](raw|i?eeg)$", "", stem)]
    names = [stem + ending for stem in stems for ending in ("-eve.fif", "_eve.fif", ".eve")]
    return [path.with_name(name) for name in names]


def _continues_another(path: Path) -> bool:
    """Tell whether MNE reads this file as a later part of a large recording."""
    import mne

    first = path.with_name(
        re.sub(r"split-\d+_", "split-01_", re.sub(r"-\d+(?=\.fif$)", "", path.name))
    )
    if first == path or not first.is_file() or mne.what(first) != "raw":
        return False
    return path.name in (
        Path(f).name for f in mne.io.read_raw_fif(first, verbose="error").filenames
    )


FIF = Format(read_fif, peek_fif, files=fif_files)
EEGLAB = Format(read_eeglab, beside=(".fdt",))
