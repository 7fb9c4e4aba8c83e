"""XDF, as LabRecorder writes it. pyxdf brings the streams' clocks together, also over resets."""

import io
import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import RecordingError
from monitor.core.text import listing
from monitor.recordings import limits
from monitor.recordings.recording import Format, Marker, Recording, Segment, Signal, known_start

_STREAM_HEADER, _SAMPLES = 2, 3
_BRAIN = {"eeg": "eeg", "seeg": "contact", "ecog": "contact", "ieeg": "contact"}
_TRIGGERS = ("marker", "markers", "stim", "trg", "trigger", "triggers", "event", "events")
_RATE_TOLERANCE = 0.005
_SMOOTHING_S = 5.0  # Stamps jitter faster than this, and an amplifier's clock wanders more slowly.
_BACK_S = 1.0  # No late packet explains a step back that is larger.


def read_xdf(path: Path) -> Recording:
    """Read the whole file: the EEG stream with the most samples, and every stream of markers."""
    import pyxdf

    limits.check_size(path, limits.LOADED_BYTES)
    whole = _check_chunks(path)
    notes = ["the file is unfinished or cut; its whole chunks are used"] * bool(whole)
    with path.open("rb") as file:
        source = io.BytesIO(file.read(whole))  # Unlike a file, it reserves no more than it holds.
    with _complaints() as complaints:
        # Its own removal of jitter would smooth over a dropout of up to 500 samples.
        streams, header = pyxdf.load_xdf(source, dejitter_timestamps=False)
    notes += [f"pyxdf: {text}" for text in dict.fromkeys(complaints)]
    sampled = [s for s in streams if _is_sampled(s) and _kind(s) not in _TRIGGERS]
    brain = [s for s in sampled if _kind(s) in (*_BRAIN, "exg", "")]
    if not brain:
        kinds = listing(f"{_text(s['info'], 'name')} ({_kind(s)})" for s in streams) or "nothing"
        holds = f"no EEG stream with samples, but {kinds}"
        return Recording.without_signals(str(path), "XDF", holds)
    stream = max(brain, key=lambda each: (_kind(each) in _BRAIN, each["time_series"].size))
    if others := [_text(each["info"], "name") for each in brain if each is not stream]:
        notes.append(f"the stream {_text(stream['info'], 'name')} is used, not {listing(others)}")
    nominal = float(_text(stream["info"], "nominal_srate"))
    limits.check(path, nominal, limits.RATE_HZ, "samples a second")
    if not (np.diff(stream["time_stamps"]) > -_BACK_S).all():
        raise RecordingError(
            f"{path}: its time stamps go back, and its clock offsets do not say why, so its "
            "markers cannot be placed. Export the parts as separate files."
        )
    edges, times, sfreq = _timing(stream["time_stamps"], nominal)
    if sfreq != nominal:
        notes.append(f"the stream states {nominal:g} Hz, but its time stamps give {sfreq:g} Hz")
    found = [each for other in streams if other is not stream for each in _markers(other)]
    stamps = np.array([stamp for stamp, _ in found])
    places = np.interp(stamps, times, np.arange(len(times))).round().astype(int)
    inside = np.abs(times[places] - stamps) <= 1 / sfreq
    if not inside.all():
        notes.append(f"{np.sum(~inside)} markers lie outside the recorded data")
    samples = stream["time_series"]
    return Recording(
        str(path),
        "XDF",
        _start(header),
        _signals(stream, sfreq),
        [Segment(a / sfreq, (b - a) / sfreq, times[a] - times[0]) for a, b in pairwise(edges)],
        [Marker(found[i][1], places[i] / sfreq) for i in np.flatnonzero(inside)],
        lambda chosen, first, stop: samples[first:stop, list(chosen)].T.astype(float),
        notes=notes,
    )


def _check_chunks(path: Path) -> int | None:
    """Check the sizes that pyxdf would set memory aside for. Give where a cut chunk starts."""
    size, widths = path.stat().st_size, dict[int, int]()
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise RecordingError(f"{path}: it has no XDF header. Copy it again.")
        while (at := file.tell()) < size:
            length = _count(file)
            end = file.tell() + length
            if length == 0 and not file.read(2**20).strip(b"\0"):
                end = size + 1  # After a crash, a file may end in zeros.
            head = file.read(6).ljust(6, b"\0")
            tag, stream = struct.unpack("<HI", head)
            claimed = _count(file) * widths.get(stream, 1) if tag == _SAMPLES else 0
            if end > size and size - at < limits.HEADER_BYTES and max(length, claimed) < 2**24:
                return at
            if end > size or length < 2 or claimed > length:
                raise RecordingError(
                    f"{path}: the chunk at byte {at} promises more than it holds. Copy it again."
                )
            if tag == _STREAM_HEADER:
                limits.check(path, length, limits.HEADER_BYTES, "bytes in a stream's header")
                info = ElementTree.fromstring(
                    file.read(max(0, length - 6)).decode(errors="replace")
                )
                widths[stream] = int(info.findtext("channel_count", "0"))
                limits.check(path, widths[stream], limits.CHANNELS, "channels")
                if widths[stream] < 1:
                    raise RecordingError(f"{path}: a stream has no channels. Copy it again.")
            file.seek(end)
    return None


def _count(file: BinaryIO) -> int:
    """Read a number that is preceded by its width; 0 if there is none."""
    width = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else 0


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect pyxdf's errors, which it logs before it carries on."""
    texts: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        texts.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep)
    try:
        with np.errstate(all="ignore"):
            yield texts
    finally:
        logger.removeFilter(keep)


def _text(element: Any, *names: str) -> Any:
    for name in names:
        element = ((element.get(name) if isinstance(element, dict) else None) or [None])[0]
    return element.strip() if isinstance(element, str) else element or ""


def _kind(stream: Any) -> str:
    return _text(stream["info"], "type").casefold()


def _is_sampled(stream: Any) -> bool:
    is_regular = float(_text(stream["info"], "nominal_srate")) > 0
    return is_regular and len(stream["time_stamps"]) > 1 and hasattr(stream["time_series"], "shape")


def _start(header: Any) -> datetime | None:
    with suppress(ValueError):
        return known_start(datetime.fromisoformat(_text((header or {}).get("info"), "datetime")))
    return None


def _signals(stream: Any, sfreq: float) -> list[Signal]:
    described = (_text(stream["info"], "desc", "channels") or {}).get("channel", [])
    signals = []
    for index in range(stream["time_series"].shape[1]):
        channel = described[index] if index < len(described) else None
        stated = _text(channel, "type").casefold() or _kind(stream)
        kind = _BRAIN.get(stated, "trigger" if stated in _TRIGGERS else "other")
        label, unit = _text(channel, "label") or str(index + 1), _text(channel, "unit")
        signals.append(Signal(label, unit, sfreq, None if stated in ("", "exg") else kind))
    return signals


def _markers(stream: Any) -> list[tuple[float, str]]:
    stamps, rows = stream["time_stamps"], stream["time_series"]
    if not hasattr(rows, "shape"):
        return [(stamp, row[0]) for stamp, row in zip(stamps, rows, strict=True) if row[0]]
    codes = np.nan_to_num(rows[:, 0])
    if not _is_sampled(stream):
        chosen = (codes != 0) & (_kind(stream) in (*_TRIGGERS, ""))
    else:
        chosen = (codes != 0) & (np.diff(codes, prepend=0) != 0) & (_kind(stream) in _TRIGGERS)
    return [(stamps[index], f"{codes[index]:.10g}") for index in np.flatnonzero(chosen)]


def _timing(stamps: NDArray, nominal: float) -> tuple[list[int], NDArray, float]:
    """Give the edges of the unbroken runs, each sample's time without jitter, and the rate."""
    steps = np.diff(stamps)
    longest = max(1.5 / nominal, 1.5 * np.quantile(np.abs(steps), 0.99))
    step = steps[np.abs(steps) <= longest].mean()
    lateness, second = stamps - step * np.arange(len(stamps)), max(8, round(nominal))
    edges = [0]
    for at in (np.flatnonzero(np.abs(steps) > longest) + 1).tolist():
        # After a late packet the stamps catch up. After lost samples they stay late.
        before, after = lateness[max(edges[-1], at - second) : at], lateness[at : at + second]
        if abs(np.median(after) - np.median(before)) > abs(steps[at - 1] - step) / 2:
            edges.append(at)
    edges.append(len(stamps))
    times, span_s = stamps.copy(), 0.0
    for first, stop in pairwise(edges):
        if stop - first > 1:
            times[first:stop] = _smoothed(stamps[first:stop], max(8, round(_SMOOTHING_S * nominal)))
            span_s += times[stop - 1] - times[first]
    measured = (len(stamps) - len(edges) + 1) / span_s if span_s > 0 else nominal
    agrees = abs(measured / nominal - 1) < _RATE_TOLERANCE
    return edges, np.maximum.accumulate(times), nominal if agrees else round(float(measured), 2)


def _smoothed(stamps: NDArray, width: int) -> NDArray:
    """Fit a line to the stamps, and bend it to follow their mean over each `width` samples."""
    counts = np.arange(len(stamps))
    line = stamps[0] + np.polyval(np.polyfit(counts, stamps - stamps[0], 1), counts)
    parts = np.array_split(counts, max(1, len(stamps) // width))
    bends = [np.mean(stamps[part] - line[part]) for part in parts]
    return line + np.interp(counts, [part.mean() for part in parts], bends)


XDF = Format(read_xdf)
