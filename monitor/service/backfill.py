"""Measure files and folders into the store. One bad file does not stop the rest."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.core.clock import iso
from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.core.measurement import Measurement
from monitor.core.schedule import Schedule
from monitor.recordings.blocks import Reading
from monitor.recordings.events import label_key
from monitor.recordings.formats import files_within, open_recording, reading
from monitor.recordings.recording import Recording
from monitor.service.measuring import measure_recording
from monitor.store.blocks import Origin, OverlapError, save_measurements
from monitor.store.corrections import Corrections, load_corrections
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient
from monitor.store.series import Protocol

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
    zone_was_given: bool = False

    def add_files(
        self, files: dict[Path, bool], progress: Callable[[list[Path]], Iterable[Path]] = iter
    ) -> list[FileResult]:
        """Measure and store files. One that is no recording is an error only if it was named."""
        results, blocked = [], []
        for path in progress(list(files)):
            results.append(result := FileResult(str(path)))
            try:
                origin, measurements = self._measure(open_recording(path), str(path.resolve()))
            except InputError as error:
                harmless = isinstance(error, NotARecordingError) and not files[path]
                result.outcome, result.reason = "passed over" if harmless else "refused", str(error)
                continue
            if not self._store(origin, measurements, result):
                blocked.append((origin, measurements, result))
        # When a folder's zone is corrected, a file may have to wait for the next one to move.
        while len(still := [job for job in blocked[::-1] if not self._store(*job)]) < len(blocked):
            blocked = still
        return results

    def add_recording(self, recording: Recording) -> FileResult:
        """Measure and store a recording that is no file."""
        result = FileResult(recording.name)
        self._store(*self._measure(recording, recording.name), result)
        return result

    def _measure(self, recording: Recording, source: str) -> tuple[Origin, list[Measurement]]:
        with reading(recording.name):
            fingerprint = recording.fingerprint()
        told = self._corrections(fingerprint)
        options = replace(
            self.options,
            zone=ZoneInfo(told["timezone"]) if "timezone" in told else self.options.zone,
            start=datetime.fromisoformat(told["start"]) if "start" in told else None,
            unit=told.get("unit"),
        )
        measurements = []
        for measurement in measure_recording(recording, self.schedule, options):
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
        source = source.encode(errors="backslashreplace").decode()  # It may not be valid Unicode.
        return Origin(source, fingerprint, told), measurements

    def _corrections(self, fingerprint: str) -> Corrections:
        """Add this run's options to those that the recording was given before."""
        zone = self.options.zone.key if self.zone_was_given else None
        given = {"start": iso(self.options.start), "timezone": zone, "unit": self.options.unit}
        with self.store.reading() as connection:
            earlier = load_corrections(connection, self.patient, fingerprint)
        return earlier | {name: value for name, value in given.items() if value}

    def _store(self, origin: Origin, measurements: list[Measurement], result: FileResult) -> bool:
        """Store all of a source's blocks or none, and fill in its result."""
        chosen = {label_key(label) for label in self.options.events}
        # Naming the schedule's own label chooses nothing new, so it starts no new series.
        is_own = chosen <= {label_key(label) for label in self.schedule.events.labels}
        protocol = Protocol(self.patient, self.schedule, () if is_own else tuple(sorted(chosen)))
        try:
            with self.store.writing() as connection:
                ensure_patient(connection, self.patient, self.now)
                result.blocks = save_measurements(
                    connection, protocol, origin, measurements, self.now
                )
        except OverlapError as error:
            result.outcome, result.reason = "refused", str(error)
            return False
        result.outcome, result.reason, result.notes = "done", None, measurements[0].quality["notes"]
        result.flags = Counter(str(flag) for each in measurements for flag in each.flags)
        return True
