"""A toy format: EEG in a NumPy archive. docs/contributing.md says how to add it.

The archive holds `microvolts` of shape (channels, samples), `channels`, `sfreq`, the `start` in
ISO 8601, and the sample of each flash in `flashes`.
"""

from datetime import datetime
from pathlib import Path

import numpy as np

from monitor.core.errors import NotARecordingError
from monitor.recordings import limits
from monitor.recordings.recording import Format, Marker, Recording, Segment, Signal, array_reader


def read_npz(path: Path) -> Recording:
    """Read the whole file. The caller turns any failure into a refusal that names the file."""
    limits.check_size(path, limits.LOADED_BYTES)
    with np.load(path) as archive:
        if "microvolts" not in archive:
            raise NotARecordingError(f"{path}: it holds no array of microvolts. Export it as EDF.")
        samples, sfreq = archive["microvolts"], float(archive["sfreq"])
        return Recording(
            name=str(path),
            format="NumPy",
            start=datetime.fromisoformat(str(archive["start"])),
            signals=[Signal(str(label), "µV", sfreq) for label in archive["channels"]],
            segments=[Segment(at_s=0.0, duration_s=samples.shape[1] / sfreq, time_s=0.0)],
            markers=[Marker("flash", int(sample) / sfreq) for sample in archive["flashes"]],
            read=array_reader(samples),
        )


NPZ = Format(read_npz, is_generic=True)
