"""Measure recorded blocks and forecast, in a process of its own so that no pulse waits for it.

It reads each block's raw file as `backfill` would. The files are its queue: a crash loses none.
"""

import logging
import os
import sys
import tempfile
from contextlib import closing, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from monitor.core import clock
from monitor.core.errors import StoreError
from monitor.core.forecast import STATE_WORDS
from monitor.recordings.blocks import Reading
from monitor.recordings.formats.readers import open_recording
from monitor.service.backfill.recording import Backfill
from monitor.service.daemon.children import attach, greet
from monitor.service.daemon.site import BedPlan, Site
from monitor.service.forecasting import update_forecasts
from monitor.service.measuring import measure_recording
from monitor.service.pipeline import changed_schedule
from monitor.simulation.patient import VirtualPatient
from monitor.store import journal
from monitor.store.archive import ArchiveWriter, remove_archive
from monitor.store.blocks import rejections
from monitor.store.database import Store
from monitor.store.forecasts import is_up_to_date
from monitor.store.journal import Outcome

log = logging.getLogger("monitor.worker")
_ATTEMPTS = 3  # A block that ends the process so often, say by its size, is given up.
_ROUND_S = 60
_SETTLING = timedelta(minutes=10)


class Worker:
    """`started` is the daemon's start by both clocks, if that was before this worker's own."""

    def __init__(
        self,
        site: Site,
        store: Store,
        time: clock.Clock,
        started: tuple[datetime, float] | None = None,
    ) -> None:
        self._site, self._store, self._clock = site, store, time
        self._started = started or (time.now(), time.uptime())
        self._beds = {bed.patient.id: bed for bed in site.beds}
        self._next_forecast: dict[str, datetime] = {}

    def work(self) -> None:
        now = self._clock.now()
        self._prune(now)  # Before any write, since a full disk refuses those until this is done.
        with self._store.reading() as connection:
            waiting = journal.blocks_that_are(connection, Outcome.RECORDED)
        for block in waiting:
            self._finish(block, now)
            self._next_forecast.pop(block.patient, None)
        for bed in self._site.beds:
            if now >= self._next_forecast.get(bed.patient.id, now):
                self._forecast(bed, now)

    def _finish(self, block: sa.Row[Any], now: datetime) -> None:
        with self._store.writing() as connection:
            journal.change_block(connection, block.id, attempts=block.attempts + 1)
        bed, path = self._beds.get(block.patient), self._site.home / block.archive
        recording: str | None = None
        reason: str | None
        if bed is None or bed.sequence.schedule.name != block.schedule:
            reason = f"Its bed has changed. `excitability backfill` can measure {path}."
        elif block.attempts >= _ATTEMPTS:
            reason = (
                f"Measuring it failed {_ATTEMPTS} times. Try `excitability backfill` on {path}."
            )
        else:
            recording, reason = self._measure(bed, path, now)
        outcome = Outcome.REJECTED if reason else Outcome.MEASURED
        with self._store.writing() as connection:
            journal.change_block(
                connection, block.id, outcome=outcome, reason=reason, recording=recording
            )
        log.info(
            "%s: block %d is %s%s",
            block.patient,
            block.id,
            outcome,
            f": {reason}" if reason else ".",
        )

    def _measure(self, bed: BedPlan, path: Path, now: datetime) -> tuple[str | None, str | None]:
        """Give the recording's fingerprint if it is stored, and the reason if it is of no use."""
        job = Backfill(
            self._store, bed.patient, bed.sequence.schedule, Reading(bed.patient.zone), now
        )
        result = job.add_file(path)
        if result.outcome != "done":
            return None, result.reason
        recording = open_recording(path).fingerprint()
        with self._store.reading() as connection:
            reasons = rejections(connection, bed.patient, recording)
        if not reasons:
            return None, "it holds no active pulse, or the store has the block from another file"
        return recording, reasons[0] if all(reasons) else None

    def _forecast(self, bed: BedPlan, now: datetime) -> None:
        for model in bed.models:
            with self._store.reading() as connection:
                if is_up_to_date(connection, bed.patient, model, now):
                    continue
            current = update_forecasts(self._store, bed.patient, model, now, live=True).current
            log.info("%s: %s: %s.", bed.patient.id, model.name, STATE_WORDS[current.state])
        # Some zones' hours start at a quarter or half past ours.
        quarter = now.replace(minute=now.minute // 15 * 15, second=0, microsecond=0)
        self._next_forecast[bed.patient.id] = quarter + timedelta(minutes=15)

    def _prune(self, now: datetime) -> None:
        # A clock that was set forward, or is not yet corrected after booting, must delete nothing.
        running = timedelta(seconds=self._clock.uptime() - self._started[1])
        if not (days := self._site.table.keep_raw_days) or running <= _SETTLING:
            return
        before, removed = min(now, self._started[0] + running) - timedelta(days), []
        with self._store.reading() as connection:
            old = journal.archived_before(connection, before)
        try:
            for block in old:
                remove_archive(self._site.home, block.archive)
                removed.append(block.id)
        except OSError as error:
            log.warning("%s cannot be removed (%s).", error.filename, error.strerror)
        if removed:  # If this fails, the next round finds the same blocks, and notes them then.
            with self._store.writing() as connection:
                for number in removed:
                    journal.change_block(connection, number, archive=None)


def _warm_up(now: datetime) -> None:
    """Measure a simulated block and store nothing, so that the kernels are compiled."""
    schedule = changed_schedule("ieeg-probe", {"stimulus": {"count": 20}})
    if not (capture := VirtualPatient(now, 1, 0).probe(now, schedule.stimulus)):
        return
    with tempfile.TemporaryDirectory() as folder:
        layout = capture.channels, capture.sfreq, ()
        with closing(ArchiveWriter(Path(folder), "block.vhdr", *layout, None)) as writer:
            writer.begin(now)
            writer.append((1e6 * capture.volts.T).astype("float32"))
            for at_s in capture.markers_s:
                writer.mark("pulse", round(at_s * capture.sfreq))
        recording = open_recording(Path(folder, "block.vhdr"))
        list(measure_recording(recording, schedule, Reading(clock.find_zone("UTC"))))


def main() -> None:
    (site, time, started), nudged = attach()
    if sys.platform != "win32":
        os.nice(10)
    try:
        worker = Worker(site, Store(site.home), time, started)
        with suppress(OSError):  # Then the first block is merely slower.
            _warm_up(clock.now())
        while True:
            nudged.clear()
            worker.work()
            greet("idle")
            nudged.wait(_ROUND_S - clock.now().second % _ROUND_S)
    except StoreError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
