"""Measure files and folders into the store. One bad file does not stop the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from monitor.core.clock import iso
from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.core.measurement import Measurement
from monitor.core.schedule import Schedule
from monitor.core.text import counted, listing
from monitor.recordings.blocks import Reading
from monitor.recordings.events import label_key
from monitor.recordings.formats import files_within, open_recording
from monitor.recordings.recording import Recording
from monitor.service.measuring import measure_recording
from monitor.store.blocks import Origin, Saved, save_measurements
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient

_CLOCK_SLACK = timedelta(days=1)


@dataclass
class FileResult:
    file: str
    outcome: str = "done"  # Or "passed over", or "refused".
    reason: str | None = None
    blocks: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)


def find_files(paths: Sequence[Path]) -> tuple[dict[Path, bool], list[FileResult]]:
    """Give each file once, with whether it was named itself; and the folders that are closed."""
    closed: list[FileResult] = []

    def unreadable(error: OSError) -> None:
        reason = f"{error.filename}: cannot be listed ({error.strerror}). Check its owner."
        closed.append(FileResult(str(error.filename), "refused", reason))

    found: dict[Path, Path] = {}
    for path in paths:
        for file in files_within(path, unreadable) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file)
    return {file: file in paths for file in found.values()}, closed


@dataclass(frozen=True)
class Backfill:
    """One patient's recordings of one schedule, on their way into a store."""

    store: Store
    patient: Patient
    schedule: Schedule
    options: Reading
    now: datetime

    def add_file(self, path: Path, *, named: bool) -> FileResult:
        """Measure and store a file. One that is no recording is an error only if it was named."""
        result = FileResult(str(path))
        try:
            measurements, saved = self.add_recording(open_recording(path), str(path.resolve()))
        except InputError as error:
            harmless = isinstance(error, NotARecordingError) and not named
            result.outcome, result.reason = "passed over" if harmless else "refused", str(error)
            return result
        result.blocks = saved.counts
        result.flags = Counter(str(flag) for each in measurements for flag in each.flags)
        result.notes = measurements[0].quality["notes"]
        if saved.clashes:
            result.outcome = "refused"
            result.reason = (
                f"{path}: {listing(saved.clashes, 1)}, so {counted(len(saved.clashes), 'block')} "
                "went unstored. Check the patient and both files' times; --start sets a time."
            )
        return result

    def add_recording(self, recording: Recording, source: str) -> tuple[list[Measurement], Saved]:
        """Measure a recording, and store all its blocks in one transaction."""
        measurements = []
        for measurement in measure_recording(recording, self.schedule, self.options):
            if measurement.start is None:
                raise RecordingError(
                    f"{recording.name}: its start time is unknown, so its blocks cannot be placed "
                    "in time. Give the recording's start with --start 2024-07-01T23:10."
                )
            if measurement.start > self.now + _CLOCK_SLACK:
                raise RecordingError(
                    f"{recording.name}: it has a block at {iso(measurement.start)}, in the future. "
                    "Give the recording's true start with --start."
                )
            measurements.append(measurement)
        with self.store.writing() as connection:
            ensure_patient(connection, self.patient, self.now)
            origin = self._origin(source)
            return measurements, save_measurements(
                connection, self.patient, origin, measurements, self.now
            )

    def _origin(self, source: str) -> Origin:
        options = self.options
        chosen = {label_key(label) for label in options.events}
        # Naming the schedule's own label chooses nothing new, so it starts no new series.
        is_own = chosen <= {label_key(label) for label in self.schedule.events.labels}
        reading = {"timezone": options.zone.key, "unit": options.unit, "start": iso(options.start)}
        # A name that is not valid Unicode could not be stored.
        source = source.encode(errors="backslashreplace").decode()
        return Origin(source, self.schedule, () if is_own else tuple(sorted(chosen)), reading)
