"""Vendors' formats that MNE reads, with the start times and channel types that it gets wrong."""

import re
import struct
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.recordings import limits
from monitor.recordings.formats.ant import read_ant
from monitor.recordings.formats.through_mne import from_mne, keeping_warnings
from monitor.recordings.recording import Format, Recording, Segment, Signal, known_start

_NIHON_KOHDEN_HEADS = (b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2")
_NIHON_KOHDEN_STAMP = 0x14  # In each block of samples: yymmddhhmmss, two digits to a byte.


@dataclass(frozen=True)
class Vendor:
    """One of MNE's readers, as a function from a path to a `Recording`."""

    name: str
    reader: str
    needs: str | None = None  # A package of the `formats` extra.
    in_utc: bool = False  # Else the file holds local time, which MNE labels as UTC.
    loads_whole: bool = False
    options: tuple[tuple[str, Any], ...] = ()
    mend: Callable[[Recording, Path, Any], Recording] | None = None

    def __call__(self, path: Path) -> Recording:
        import mne

        if self.needs:
            _require(self.needs, self.name, path)
        if self.loads_whole:
            limits.check_size(path, limits.LOADED_BYTES)

        def load() -> Recording:
            raw = getattr(mne.io, self.reader)(path, **dict(self.options))
            recording, start = from_mne(raw, str(path), self.name), raw.info["meas_date"]
            start = start if self.in_utc or not start else start.replace(tzinfo=None)
            recording = replace(recording, start=known_start(start))
            return self.mend(recording, path, raw) if self.mend else recording

        return keeping_warnings(load)


def read_nihon_kohden(path: Path) -> Recording:
    if not _head(path, 8).startswith(_NIHON_KOHDEN_HEADS):
        raise NotARecordingError(
            f"{path}: not a Nihon Kohden file. If it is BrainVision, give its .vhdr file."
        )
    if (names := path.with_suffix(".21E")).is_file():  # MNE makes a list as long as any number.
        limits.check_header(names)
        if re.search(rb"(?m)^\s*[+0]*[1-9][\d_]{6,99}\s*=", names.read_bytes()):
            raise RecordingError(f"{names}: an electrode's number is too large. Copy it again.")
    return _NIHON_KOHDEN(path)


def read_cnt(path: Path) -> Recording:
    """Neuroscan and ANT share an ending."""
    head = _head(path, 900)
    if head.startswith((b"RIFF", b"RF64")):
        _require("antio", "ANT", path)
        return read_ant(path)
    if not head.startswith(b"Version"):
        raise RecordingError(f"{path}: it has no Neuroscan or ANT header. Copy or export it again.")
    if len(head) < 900:
        raise RecordingError(f"{path}: the header is cut short. Copy or export it again.")
    (count,), (end,) = struct.unpack_from("<H", head, 370), struct.unpack_from("<I", head, 886)
    limits.check(path, count, limits.CHANNELS, "channels")
    first, size = 900 + 75 * count, path.stat().st_size
    if size < 2e9 and not first < end < size:  # In a larger file, the address overflows.
        raise RecordingError(f"{path}: its header promises more than it holds. Copy it again.")
    # The header seldom says how wide a sample is. Of 32 bits, the upper half hardly changes.
    piece = _head(path, 4 * count * 512, first)[: end - first if size < 2e9 else None]
    words = np.frombuffer(piece, "<i2", len(piece) // (4 * count) * 2 * count)
    low, high = np.abs(np.diff(words.reshape(-1, count, 2).astype(int), axis=0)).T > 1
    if low.mean() > 0.1 and high.mean() < low.mean() / 20:
        width = "int32"
    else:
        width = "int16" if high.mean() > low.mean() / 3 else "auto"
    return replace(_NEUROSCAN, options=(("data_format", width),))(path)


def read_egi_raw(path: Path) -> Recording:
    head = _head(path, 36)
    if len(head) < 36 or struct.unpack_from(">i", head)[0] not in range(2, 8):
        raise NotARecordingError(f"{path}: not an EGI file. Export it as EDF.")
    if head[3] % 2:
        raise RecordingError(f"{path}: it is segmented. Export the continuous recording.")
    n_channels, n_samples, n_events = struct.unpack_from(">H6xIH", head, 22)
    if n_samples * (n_channels + n_events) * {2: 2, 4: 4, 6: 8}[head[3]] > path.stat().st_size:
        raise RecordingError(f"{path}: its header promises more than it holds. Copy it again.")
    return _EGI(path)


def read_nicolet(path: Path) -> Recording:
    if not path.with_suffix(".head").is_file():
        raise NotARecordingError(f"{path}: a Nicolet export needs its .head file beside it.")
    return _NICOLET(path)


def read_dat(path: Path) -> Recording:
    """Many programs write `.dat`. BrainVision's and Persyst's are read through their headers."""
    if path.with_suffix(".dap").is_file():
        return _CURRY(path)
    if (head := _head(path, 200)).startswith((b"BCI2000V=", b"HeaderLen=")):
        stated = re.search(rb"HeaderLen\s*=\s*(\d+)", head)
        if not stated or int(stated[1]) > path.stat().st_size:  # MNE would wait for it for ever.
            raise RecordingError(f"{path}: the header is cut short. Copy or export it again.")
        limits.check(path, int(stated[1]), limits.HEADER_BYTES, "bytes in its header")
        return _BCI2000(path)
    raise NotARecordingError(f"{path}: it has no header. Give its .vhdr, .lay or .dap file.")


def _require(package: str, format_name: str, path: Path) -> None:
    if not find_spec(package):
        raise RecordingError(
            f"{path}: reading {format_name} needs the package {package}. Run: pip install "
            "'excitability-monitor[formats]'"
        )


def _head(path: Path, count: int, offset: int = 0) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(count)


def _parsed(text: str, layout: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(text, layout)
    return None


def _nihon_kohden(recording: Recording, path: Path, raw: Any) -> Recording:
    """MNE drops the stamps of pauses, misreads across them, and takes "CZ" for no EEG."""
    blocks = raw._raw_extras[0]["header"]["controlblocks"][0]["datablocks"]
    sfreq, counts = raw.info["sfreq"], [int(block["n_samples"]) for block in blocks]
    if path.stat().st_size > 2 * 2 * sum(counts) * (len(raw.ch_names) + 1) + 2**20:
        raise RecordingError(
            f"{path}: most of its samples are in a newer layout that cannot be read. Export it "
            "as EDF+."
        )
    stamps = [
        _parsed(_head(path, 6, int(block["address"]) + _NIHON_KOHDEN_STAMP).hex(), "%y%m%d%H%M%S")
        for block in blocks
    ]
    edges, segments = [0, *accumulate(counts)], list[Segment]()
    for first, count, stamp in zip(edges, counts, stamps, strict=False):
        follows_s = segments[-1].time_s + segments[-1].duration_s if segments else 0.0
        time_s = (stamp - stamps[0]).total_seconds() if stamp and stamps[0] else follows_s
        segments.append(Segment(first / sfreq, count / sfreq, time_s))

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.floating]:
        cuts = [first, *edges[bisect_right(edges, first) : bisect_right(edges, stop - 1)], stop]
        return np.hstack([recording.read(chosen, *cuts[i : i + 2]) for i in range(len(cuts) - 1)])

    return replace(
        recording,
        start=recording.start or known_start(stamps[0]),
        signals=[s if s.kind == "trigger" else replace(s, kind=None) for s in recording.signals],
        segments=segments,
        read=read,
        wall_clock=True,
    )


def _neuroscan(recording: Recording, path: Path, _: Any) -> Recording:
    """The date is in the order of the recording computer's language, which is not stated."""
    day, clock = (
        _head(path, *at).partition(b"\0")[0].decode("latin-1") for at in [(10, 225), (12, 235)]
    )
    text = f"{re.sub(r'[.-]', '/', day.strip())} {clock.strip()}"
    layouts = [f"{order}/{year} %H:%M:%S" for order in ("%m/%d", "%d/%m") for year in ("%y", "%Y")]
    starts = set(filter(None, (_parsed(text, layout) for layout in layouts)))
    notes = [f"its date, {day}, may be day-first or month-first, so its start is unknown"]
    if len(starts) == 1:
        return replace(recording, start=known_start(starts.pop()))
    return replace(recording, start=None, notes=notes if starts else [])


def _egi(recording: Recording, path: Path, raw: Any) -> Recording:
    """MNE reads the start in this computer's zone, and scales integers to µV as if to volts."""
    *fields, milliseconds, bits, full_scale = struct.unpack_from(">6hi6x2h", _head(path, 36), 4)
    start = known_start(datetime(*fields) + timedelta(milliseconds=milliseconds))
    unit = "µV" if bits and full_scale else "V"
    # Each event's channel repeats its markers.
    signals = [
        replace(s, unit=unit, kind=s.kind if s.kind == "eeg" else "other")
        for s in recording.signals
    ]
    return replace(recording, start=start, signals=signals)


def _mff(recording: Recording, path: Path, raw: Any) -> Recording:
    """Each event's channel repeats its markers, and the reference is stored as a flat channel."""
    signals = [
        replace(s, kind="other")
        if s.kind == "trigger" or s.label in ("VREF", "Vertex Reference")
        else s
        for s in recording.signals
    ]
    return replace(recording, signals=signals)


def _nicolet(recording: Recording, path: Path, _: Any) -> Recording:
    """MNE drops the start's fraction of a second."""
    found = re.search(rb"start_ts=[^\r\n.]*(\.\d+)", path.with_suffix(".head").read_bytes())
    fraction = timedelta(seconds=float(found[1]) if found else 0)
    return replace(recording, start=recording.start and recording.start + fraction)


def _bci2000(recording: Recording, path: Path, raw: Any) -> Recording:
    """MNE gives the stored integers as volts, and drops the channels' names and the start."""
    count = sum(signal.kind == "eeg" for signal in recording.signals)
    size = int(re.findall(rb"HeaderLen\s*=\s*(\d+)", _head(path, 200))[0])
    header = _head(path, size).decode("latin-1")

    def listed(name: str) -> list[str]:
        found = re.search(rf" {name}= +(\d+)((?: +\S+){{{count}}})", header)
        return found[2].split() if found and int(found[1]) == count else []

    stated = [re.findall(r"([-+\d.eE]+)(.*)", gain)[0] for gain in listed("SourceChGain")]
    gains, signals = np.ones(len(recording.signals)), list(recording.signals)
    for index, name in enumerate(listed("ChannelNames") or [s.label for s in signals[:count]]):
        gain, unit = stated[index] if stated else ("1", "")
        unit = unit.replace("muV", "µV") or "µV" * bool(stated)
        gains[index], signals[index] = float(gain), Signal(unquote(name), unit, signals[0].sfreq)
    stamp = unquote("".join(re.findall(r" StorageTime= +(\S+)", header)[:1]))
    start = _parsed(stamp, "%Y-%m-%dT%H:%M:%S") or _parsed(stamp, "%a %b %d %H:%M:%S %Y")

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.floating]:
        return recording.read(chosen, first, stop) * gains[list(chosen), None]

    start = known_start(start)
    return replace(recording, start=start, signals=signals, read=read, unit_is_fixed=False)


def _blackrock(recording: Recording, *_: Any) -> Recording:
    """MNE takes the start's milliseconds for microseconds."""
    start = recording.start
    if start and start.microsecond < 1000:
        start = start.replace(microsecond=1000 * start.microsecond)
    return replace(recording, start=start)


def _nedf(recording: Recording, *_: Any) -> Recording:
    """Samples are stored in fives, and MNE fails on a span that starts within one."""

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.floating]:
        return recording.read(chosen, first - first % 5, stop)[:, first % 5 :]

    return replace(recording, read=read)


def _eximia(recording: Recording, *_: Any) -> Recording:
    """MNE gives microvolts as volts."""
    return replace(recording, signals=[replace(s, unit="µV") for s in recording.signals])


def _mef(recording: Recording, path: Path, raw: Any) -> Recording:
    """MNE skips a gap in the samples but not in the markers' times."""
    _, counts, _, starts_us = raw._raw_extras[0]["session"].get_channel_toc(raw.ch_names[0])
    lost = np.diff(starts_us) * 1e-6 * raw.info["sfreq"] - counts[:-1]
    if (np.abs(lost) > 1.5).any():
        raise RecordingError(
            f"{path}: it has gaps, after which its markers cannot be placed. Export it as EDF+."
        )
    return recording


_NIHON_KOHDEN = Vendor("Nihon Kohden", "read_raw_nihon", mend=_nihon_kohden)
_NEUROSCAN = Vendor("Neuroscan", "read_raw_cnt", mend=_neuroscan)
_EGI = Vendor("EGI", "read_raw_egi", mend=_egi)
_NICOLET = Vendor("Nicolet", "read_raw_nicolet", options=(("ch_type", "eeg"),), mend=_nicolet)
_BCI2000 = Vendor(
    "BCI2000", "read_raw_bci2k", loads_whole=True, options=(("preload", True),), mend=_bci2000
)
_CURRY = Vendor("Curry", "read_raw_curry", "curryreader", loads_whole=True)
_MFF = Vendor("EGI MFF", "read_raw_egi", "mffpy", in_utc=True, mend=_mff)
_GDF = Vendor("GDF", "read_raw_gdf")
_NEDF = Vendor("Neuroelectrics", "read_raw_nedf", "defusedxml", in_utc=True, mend=_nedf)
_BLACKROCK = Vendor("Blackrock", "read_raw_nsx", in_utc=True, mend=_blackrock)
_MEF = Vendor("MEF3", "read_raw_mef", "pymef", in_utc=True, mend=_mef)
_EXIMIA = Vendor("Nexstim eXimia", "read_raw_eximia", mend=_eximia)
_KIT = Vendor("KIT", "read_raw_kit", in_utc=True)
_CTF = Vendor("CTF", "read_raw_ctf")


def _joinable(read: Callable[[Path], Recording], **more: Any) -> Format:
    """Describe a format whose samples stay on disk, so that opening it is cheap."""
    return Format(read, peek=read, **more)


NIHON_KOHDEN = _joinable(read_nihon_kohden, beside=(".21e", ".pnt", ".log"))
CNT = _joinable(read_cnt, beside=(".evt",))
NICOLET = _joinable(read_nicolet, beside=(".head",), is_generic=True)
EGI = _joinable(read_egi_raw, is_generic=True)
MFF = _joinable(_MFF, is_folder=True)
MEF = _joinable(_MEF, is_folder=True)
GDF = _joinable(_GDF)
NEDF = _joinable(_NEDF)
BLACKROCK = _joinable(_BLACKROCK)
CTF = Format(_CTF, is_folder=True)
EXIMIA = Format(_EXIMIA)
KIT = Format(_KIT)
CURRY = Format(_CURRY, beside=(".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"))
DAT = Format(read_dat, beside=(".dap", ".rs3", ".cef", ".ceo"), is_generic=True)
