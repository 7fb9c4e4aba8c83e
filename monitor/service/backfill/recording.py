"""Measure one recording, and store its blocks. The first half needs no store, so it can travel."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from monitor.core.clock import iso
from monitor.core.errors import InputError, RecordingError
from monitor.core.measurement import Measurement
from monitor.core.override import read_overrides
from monitor.core.settings.schedule import Schedule
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.formats.readers import open_recording, reading
from monitor.recordings.recording import Recording
from monitor.recordings.sources import Source
from monitor.recordings.stimuli.events import label_key
from monitor.service.pipeline import measure_block
from monitor.store.blocks import Origin, OverlapError, is_corrected, save_measurements
from monitor.store.corrections import Corrections, all_corrections
from monitor.store.database import Store
from monitor.store.finished import Finished, save_finished
from monitor.store.patients import Patient, ensure_patient
from monitor.store.series import Protocol

_CLOCK_SLACK = timedelta(days=1)
# The daemon writes to its ledger before each pulse, so it must never wait long for the store.
_BLOCKS_AT_ONCE = 8


class Outcome(StrEnum):
    DONE = "done"
    TO_DO = "to_do"  # In a dry run.
    SKIPPED = "skipped"
    PASSED_OVER = "passed_over"
    REFUSED = "refused"


@dataclass
class FileResult:
    file: str
    outcome: Outcome = Outcome.DONE
    reason: str | None = None
    blocks: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)


class Measured(NamedTuple):
    origin: Origin
    measurements: list[Measurement]


@dataclass(frozen=True)
class Job:
    """All that measuring a recording depends on."""

    schedule: Schedule
    options: Reading
    given: Corrections  # In this run.
    remembered: Mapping[str, Corrections]  # From earlier runs, by the recording's fingerprint.
    dry: bool = False  # Go only as far as the first block's samples, and measure nothing.

    def measure_source(self, source: Source, now: datetime) -> Measured:
        recording = source.open()
        origin, options = self._read_as(recording, str(source.path.resolve()))
        if options.start:  # Its neighbours were found by the start that was wrong.
            recording = open_recording(source.path)
        elif options.zone.key != source.zone.key:
            recording = replace(source, zone=options.zone).open()
        return Measured(origin, self._measurements(recording, options, now))

    def measure_recording(self, recording: Recording, source: str, now: datetime) -> Measured:
        origin, options = self._read_as(recording, source)
        return Measured(origin, self._measurements(recording, options, now))

    def _read_as(self, recording: Recording, source: str) -> tuple[Origin, Reading]:
        """Add this run's options to those that the recording was given before."""
        with reading(recording.name):
            fingerprint = recording.fingerprint()
        told = self.remembered.get(fingerprint, {}) | self.given
        options = replace(
            self.options,
            zone=ZoneInfo(told["timezone"]) if "timezone" in told else self.options.zone,
            start=datetime.fromisoformat(told["start"]) if "start" in told else None,
            unit=told.get("unit"),
            overrides=read_overrides(told.get("overrides", "")),
        )
        return Origin(storable(source), fingerprint, told), options

    def _measurements(
        self, recording: Recording, options: Reading, now: datetime
    ) -> list[Measurement]:
        measurements = []
        for block in islice(cut_blocks(recording, self.schedule, options), 1 if self.dry else None):
            if block.start is None:
                raise RecordingError(
                    f"{recording.name}: its start time is unknown, so its blocks cannot be placed "
                    "in time. Give the recording's start with --start 2024-07-01T23:10, or list "
                    "its filename and acq_time in a scans.tsv beside it."
                )
            if block.start > now + _CLOCK_SLACK:
                raise RecordingError(
                    f"{recording.name}: it has a block at {iso(block.start)}, in the future. "
                    "Give the recording's true start with --start."
                )
            if not self.dry:
                measurements += measure_block(block, self.schedule)
        return measurements


@dataclass
class Backfill:
    """One patient's recordings of one schedule, on their way into a store."""

    store: Store
    patient: Patient
    schedule: Schedule
    options: Reading
    now: datetime
    zone_was_given: bool = False
    _free_at_s: float = field(default=0.0, init=False)

    @property
    def protocol(self) -> Protocol:
        chosen = {label_key(label) for label in self.options.events}
        # Naming the schedule's own label chooses nothing new, so it starts no new series.
        is_own = chosen <= {label_key(label) for label in self.schedule.events.labels}
        return Protocol(self.patient, self.schedule, () if is_own else tuple(sorted(chosen)))

    def job(self, *, dry: bool = False) -> Job:
        zone = self.options.zone.key if self.zone_was_given else None
        options = {"start": iso(self.options.start), "timezone": zone, "unit": self.options.unit}
        given = {name: value for name, value in options.items() if value}
        with self.store.reading() as connection:
            remembered = all_corrections(connection, self.patient)
        return Job(self.schedule, self.options, given, remembered, dry)

    def add_file(self, path: Path) -> FileResult:
        """Measure and store one file by itself."""
        try:
            return self.add_recording(open_recording(path), str(path.resolve()))
        except InputError as error:
            return FileResult(str(path), Outcome.REFUSED, str(error))

    def add_recording(self, recording: Recording, source: str | None = None) -> FileResult:
        measured = self.job().measure_recording(recording, source or recording.name, self.now)
        return self.save(recording.name, measured)

    def save(self, name: str, measured: Measured, finished: Finished | None = None) -> FileResult:
        """Store a source's blocks. `finished` is stored with the last of them."""
        (origin, measurements), result = measured, FileResult(name)
        size = _BLOCKS_AT_ONCE
        if len(measurements) > size:
            with self.store.reading() as connection:
                if is_corrected(connection, self.patient, origin):
                    size = len(measurements)  # They may move onto each other's old times.
        try:
            for first in range(0, len(measurements) or 1, size):
                part, is_last = (
                    measurements[first : first + size],
                    first + size >= len(measurements),
                )
                result.blocks += self._write(origin, part, finished if is_last else None)
        except OverlapError as error:
            result.outcome, result.reason = Outcome.REFUSED, str(error)
            return result
        result.notes = list(dict.fromkeys(n for m in measurements for n in m.quality["notes"]))
        result.flags = Counter(str(flag) for each in measurements for flag in each.flags)
        return result

    def _write(
        self, origin: Origin, measurements: list[Measurement], finished: Finished | None
    ) -> Counter[str]:
        # SQLite keeps no queue: other writers get in only if they find the store free.
        time.sleep(max(0.0, self._free_at_s - time.monotonic()))
        with self.store.writing() as connection:
            began_s = time.monotonic()
            ensure_patient(connection, self.patient, self.now)
            counts = save_measurements(connection, self.protocol, origin, measurements, self.now)
            if finished:
                save_finished(connection, self.protocol, finished)
        self._free_at_s = 2 * time.monotonic() - began_s
        return counts


def storable(text: str) -> str:
    """Give a path as the store can hold it. It may not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()
