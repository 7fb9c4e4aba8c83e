"""Take many files through workers into the store. One bad file does not stop the rest."""

import os
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO

from monitor.core import clock
from monitor.core.errors import NotARecordingError
from monitor.core.settings.loading import digest
from monitor.core.version import __version__
from monitor.recordings.sources import Source, Survey, find_files, sources, survey
from monitor.service.backfill.recording import (
    Backfill,
    FileResult,
    Job,
    Measured,
    Outcome,
    storable,
)
from monitor.service.backfill.workers import WorkError, Workers
from monitor.store.finished import Finished, load_finished

# Takes a stage's name and the weight of each of its steps, and gives what to call after each.
Progress = Callable[[str, Sequence[int]], Callable[[], None]]

_FILE_BYTES = 1_000_000  # Opening and storing a file takes about as long as reading this much.


@dataclass(slots=True)
class _File:
    name: str  # As the user would know it.
    was_named: bool
    earlier: Finished | None = None
    survey_stamp: str = ""
    stamp: str = ""
    result: FileResult | None = None


@dataclass
class Run:
    """One backfill of files and folders. Its results stay true if it is interrupted."""

    backfill: Backfill
    again: bool = False  # Read also the files that are finished.
    _files: dict[Path, _File] = field(default_factory=dict)
    _closed: list[FileResult] = field(default_factory=list)
    _surveys: dict[Path, Survey] = field(default_factory=dict)

    @property
    def results(self) -> list[FileResult]:
        known = (
            file.result or FileResult(file.name, Outcome.TO_DO) for file in self._files.values()
        )
        return [*self._closed, *known]

    def find(self, paths: Sequence[Path]) -> None:
        def unreadable(error: OSError) -> None:
            reason = f"{error.filename}: cannot be listed ({error.strerror}). Check its owner."
            self._closed.append(FileResult(str(error.filename), Outcome.REFUSED, reason))

        for path, was_named in find_files(paths, unreadable, self.backfill.patient.id).items():
            # A worker has another working folder.
            self._files[path.absolute()] = _File(str(path), was_named)

    def work(self, workers: Workers, progress: Progress) -> None:
        self._survey(workers, progress)
        left = self._left(workers.job)
        sizes = [_FILE_BYTES + _size(self._surveys[source.path].files) for source in left]
        advance = progress("Checking" if workers.job.dry else "Measuring", sizes)
        answers = workers.map(_measure, ((source, clock.now()) for source in left))
        with tempfile.TemporaryFile(dir=self.backfill.store.path.parent) as spill:
            blocked = []
            for source, answer in zip(left, answers, strict=True):
                if isinstance(answer, Exception):
                    self._fail(source.path, answer)
                elif not workers.job.dry and not self._save(source.path, answer):
                    blocked.append(spill.tell())
                    pickle.dump((source.path, answer), spill)
                advance()
            self._try_again(blocked, spill)

    def _survey(self, workers: Workers, progress: Progress) -> None:
        """Learn each file's start and length: from the store if it is unchanged, else from it."""
        protocol, unknown = self.backfill.protocol, []
        with self.backfill.store.reading() as connection:
            for path, file in self._files.items():
                if not self.again:
                    file.earlier = load_finished(connection, protocol, storable(str(path)))
        for path, file in self._files.items():
            earlier = file.earlier
            if earlier and earlier.survey_stamp == _stamp(earlier.survey["files"]):
                self._surveys[path] = Survey(**earlier.survey)
                file.survey_stamp = earlier.survey_stamp
            else:
                unknown.append(path)
                self._surveys[path] = Survey([str(path)])
        advance = progress("Reading headers", [1] * len(unknown))
        for path, answer in zip(unknown, workers.map(_survey, unknown), strict=True):
            if not isinstance(answer, Exception):  # Else it fails again, when it is measured.
                self._surveys[path], self._files[path].survey_stamp = answer
            advance()

    def _left(self, job: Job) -> list[Source]:
        """Give the units that are still to be done, and skip the others."""
        settings = job.schedule.model_dump(mode="json", exclude={"description", "dose", "timing"})
        asked, left = digest([settings, list(job.options.events)]), []
        for source in sources(self._surveys, job.schedule.blocks, job.options.zone):
            file = self._files[source.path]
            # From before the files are read, so that one which grows meanwhile is read again.
            read = (*source.paths, *filter(None, [source.within]))
            file.stamp = digest([asked, [self._files[path].survey_stamp for path in read]])
            earlier, file.earlier = file.earlier, None
            if (
                earlier
                and earlier.stamp == file.stamp
                and job.given.items() <= job.remembered.get(earlier.recording, {}).items()
            ):
                reason, blocks = (
                    "unchanged since it was stored",
                    Counter(unchanged=earlier.n_blocks),
                )
                file.result = FileResult(file.name, Outcome.SKIPPED, reason, +blocks)
            else:
                left.append(source)
        return left

    def _fail(self, path: Path, error: Exception) -> None:
        file = self._files[path]
        is_harmless = isinstance(error, NotARecordingError) and not file.was_named
        reason = f"{path}: {error}" if isinstance(error, WorkError) else str(error)
        file.result = FileResult(
            file.name, Outcome.PASSED_OVER if is_harmless else Outcome.REFUSED, reason
        )

    def _save(self, path: Path, measured: Measured) -> bool:
        file, finished = self._files[path], None
        if file.survey_stamp:
            stamps = vars(self._surveys[path]), file.survey_stamp, file.stamp
            content = measured.origin.recording, len(measured.measurements)
            finished = Finished(storable(str(path)), *stamps, *content)
        self.backfill.now = clock.now()
        before, file.result = file.result, self.backfill.save(file.name, measured, finished)
        if before:  # What the first try stored is not "unchanged" by this run.
            file.result.blocks += before.blocks
            file.result.blocks -= Counter(unchanged=before.blocks.total())
        return file.result.outcome == Outcome.DONE

    def _try_again(self, blocked: list[int], spill: IO[bytes]) -> None:
        """When a folder's zone is corrected, a file may have to wait for the next one to move."""

        def is_saved(at: int) -> bool:
            spill.seek(at)
            return self._save(*pickle.load(spill))

        while len(still := [at for at in blocked[::-1] if not is_saved(at)]) < len(blocked):
            blocked = still


def _survey(_: Job, path: Path) -> tuple[Survey, str]:
    # A file that changes while its headers are read gets a stamp that it will not match.
    before = _stamp([str(path)])
    found = survey(path)
    return found, _stamp(found.files) if _stamp([str(path)]) == before else before + "?"


def _measure(job: Job, item: tuple[Source, datetime]) -> Measured:
    return job.measure_source(*item)


def _status(file: str) -> tuple[int, int] | None:
    try:
        status = os.stat(file)  # noqa: PTH116 (making a Path takes longer than the call)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


def _stamp(files: Iterable[str]) -> str:
    return digest([__version__, [(file, _status(file)) for file in files]])


def _size(files: Iterable[str]) -> int:
    return sum(status[0] for file in files if (status := _status(file)))
