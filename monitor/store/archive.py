"""Raw blocks as BrainVision files, written as the EEG arrives: a crash leaves them readable."""

import json
import os
import shutil
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Stimulation
from monitor.store.files import make_private, sync_folder

# Apart, so that a backfill of the whole blocks never takes in one that was cut short.
WHOLE, CUT_SHORT = "raw", "raw-aborted"
SET_UP = "raw-setup"  # Threshold searches and latency tests, which belong in no series.


def archive_name(patient: str, block: int, time: datetime, folder: str = CUT_SHORT) -> str:
    """Give where a block's header starts out, from the home folder."""
    name = f"{time.astimezone(UTC):%Y%m%dT%H%M%SZ}-{block}"
    return f"{folder}/{patient}/{name}/{name}.vhdr"


def once_whole(name: str) -> str:
    return WHOLE + name.removeprefix(CUT_SHORT) if name.startswith(CUT_SHORT) else name


def remove_archive(home: Path, name: str) -> None:
    with suppress(FileNotFoundError):
        shutil.rmtree((home / name).parent)


class ArchiveWriter:
    """Call `begin` with the first sample's time, and `close` whatever happens."""

    def __init__(
        self,
        home: Path,
        name: str,
        labels: Sequence[str],
        sfreq: float,
        others: Collection[str],
        stimulation: Stimulation | None,
    ) -> None:
        self._header, self._whole = home / name, home / once_whole(name)
        self._labels, self._sfreq = labels, sfreq
        self._facts = {
            "Stimulation": stimulation and stimulation._asdict(),
            "NotEEG": sorted(others),
        }
        self._files: dict[str, BinaryIO] = {}
        self._n_markers = 0

    def begin(self, start: datetime) -> None:
        make_private(self._header.parent)
        for suffix in (".vhdr", ".vmrk", ".eeg"):
            self._files[suffix] = self._header.with_suffix(suffix).open("xb")
        common = "[Common Infos]", "Codepage=UTF-8", f"DataFile={self._header.stem}.eeg"
        self._write(
            ".vhdr",
            "Brain Vision Data Exchange Header File Version 1.0",
            *common,
            f"MarkerFile={self._header.stem}.vmrk",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(self._labels)}",
            f"SamplingInterval={1e6 / self._sfreq!r}",
            "[Binary Infos]",
            "BinaryFormat=IEEE_FLOAT_32",
            "[Channel Infos]",
            *(f"Ch{n}={_escaped(label)},,1,µV" for n, label in enumerate(self._labels, 1)),
            "[Excitability Monitor]",
            "TimeZone=UTC",
            *(f"{key}={json.dumps(value)}" for key, value in self._facts.items()),
        )
        title = "Brain Vision Data Exchange Marker File, Version 1.0"
        self._write(".vmrk", title, *common, "[Marker Infos]")
        self._add_marker(f"New Segment,,1,1,0,{start.astimezone(UTC):%Y%m%d%H%M%S%f}")

    def append(self, microvolts: NDArray[np.float32]) -> None:
        """Add samples of shape (samples, channels)."""
        if len(microvolts):
            self._files[".eeg"].write(np.ascontiguousarray(microvolts, "<f4").data)
            self._files[".eeg"].flush()

    def mark(self, label: str, sample: int) -> None:
        self._add_marker(f"Stimulus,{_escaped(label)},{sample + 1},1,0")

    def close(self) -> None:
        with ExitStack() as closing:
            files, self._files = [closing.enter_context(f) for f in self._files.values()], {}
            for file in files:
                os.fsync(file.fileno())

    def finish(self) -> None:
        """Move the block among the whole ones, in one step."""
        self.close()
        make_private(self._whole.parents[1])
        self._header.parent.rename(self._whole.parent)
        # The move must reach the disk before the store says that it did.
        for folder in self._whole.parents[:2]:
            sync_folder(folder)

    def _add_marker(self, fields: str) -> None:
        self._n_markers += 1
        self._write(".vmrk", f"Mk{self._n_markers}={fields}")

    def _write(self, suffix: str, *lines: str) -> None:
        self._files[suffix].write("".join(f"{line}\r\n" for line in lines).encode())
        self._files[suffix].flush()


def _escaped(text: str) -> str:
    return " ".join(text.split()).replace(",", r"\1")
