"""Record a person's word against the rules of TMS-EEG cleaning, and measure the block again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from monitor.core.detail import Detail
from monitor.core.errors import InputError
from monitor.core.override import Override, Verdict, read_overrides, write_overrides
from monitor.core.settings.schedule import Schedule
from monitor.core.text import listing
from monitor.recordings.blocks import Reading
from monitor.recordings.sources import Source, find_files, sources, survey
from monitor.service.backfill.recording import Backfill, Outcome
from monitor.store.corrections import load_corrections
from monitor.store.database import Store
from monitor.store.details import load_details
from monitor.store.patients import Patient
from monitor.store.schema import blocks, series
from monitor.store.series import protocol_key


@dataclass(frozen=True)
class Wishes:
    """Each is a component ("2.5"), a pulse's number ("17") or a channel ("C3")."""

    remove: Sequence[str] = ()
    keep: Sequence[str] = ()
    reset: bool = False


def stored_block(connection: sa.Connection, patient: Patient, block: int) -> sa.Row[Any]:
    query = sa.select(blocks, *series.c["schedule", "condition", "protocol", "definition"]).join(
        series
    )
    row = connection.execute(query.where(series.c.patient == patient.id, blocks.c.id == block))
    if not (found := row.one_or_none()):
        raise InputError(
            f"Patient {patient.id!r} has no block {block}. A block gets a new number each time it "
            "is measured; `excitability export blocks` lists them."
        )
    if "cleaned_as" not in found.quality:
        raise InputError(f"Block {block} was not cleaned by ICA, so there is nothing to override.")
    return found


def override_block(
    store: Store,
    patient: Patient,
    block: int,
    wishes: Wishes,
    schedule_named: Callable[[str, str | None], Schedule],
    now: datetime,
) -> int:
    """Give the block's new number. If it cannot be measured again, nothing changes."""
    with store.reading() as connection:
        row, details = stored_block(connection, patient, block), load_details(connection, block)
        told = load_corrections(connection, patient, row.recording)
    overrides, key = read_overrides(told.get("overrides", "")), row.quality["cleaned_as"]
    earlier = Override() if wishes.reset else overrides.get(key, Override())
    overrides[key] = _with_wishes(earlier, wishes, row, details)
    schedule = schedule_named(row.schedule, row.definition["settings"]["stimulus"]["site"])
    if not _is_its_own(schedule, row):
        raise InputError(
            f"Block {block} was measured with other settings than {schedule.name} has. Give the "
            "schedule's file with --schedule."
        )
    if not (path := Path(row.source)).exists():
        raise InputError(f"{path}: the block's recording is gone. Put it back, and try again.")
    backfill = Backfill(
        store, patient, schedule, Reading(patient.zone, row.definition["events"]), now
    )
    job = backfill.job()
    job = replace(job, given=job.given | {"overrides": write_overrides(overrides)})
    measured = job.measure_source(_source(path, row, schedule, patient), now)
    own = [each for each in measured.measurements if each.quality.get("cleaned_as") == key]
    if measured.origin.recording != row.recording or not own:
        raise InputError(f"{path}: it no longer holds this block. Backfill it, and try again.")
    result = backfill.save(str(path), measured._replace(measurements=own))
    if result.outcome != Outcome.DONE:
        raise InputError(str(result.reason))
    with store.reading() as connection:
        query = (
            sa.select(sa.func.max(blocks.c.id)).join(series).where(series.c.patient == patient.id)
        )
        same = blocks.c.fingerprint == row.fingerprint, series.c.schedule == row.schedule
        return int(connection.execute(query.where(*same)).scalar_one())


def _source(path: Path, row: sa.Row[Any], schedule: Schedule, patient: Patient) -> Source:
    """A block that runs on into other files needs those too."""
    beside = find_files([path.parent], lambda _: None) if row.quality.get("read_with") else ()
    surveys = {each: survey(each) for each in (path, *beside)}
    return sources(surveys, schedule.blocks, patient.zone)[0]


def _is_its_own(schedule: Schedule, row: sa.Row[Any]) -> bool:
    events = tuple(row.definition["events"])
    key = protocol_key(schedule, events, row.condition, row.definition["channels"])
    return bool(key == row.protocol)


def _with_wishes(
    earlier: Override, wishes: Wishes, row: sa.Row[Any], details: dict[str, Detail]
) -> Override:
    if both := set(wishes.remove) & set(wishes.keep):
        raise InputError(f"{listing(sorted(both))} cannot be both kept and removed.")
    channels, trials, verdicts = dict(earlier.channels), dict(earlier.trials), [*earlier.components]
    names = {name.casefold(): name for name in row.definition["channels"]}
    maps = {
        label: (number, dict(zip(own.axes["channel"], weights.round(4).tolist(), strict=True)))
        for number in (1, 2)
        if (own := details.get(f"ica{number}_maps"))
        for label, weights in zip(own.axes["component"], own.values.astype(float), strict=True)
    }
    pulses = row.quality["cleaned_pulses"]
    for item in (*wishes.remove, *wishes.keep):
        remove = item in wishes.remove
        if item in maps:
            verdicts.append(Verdict(*maps[item], remove))
        elif item.casefold() in names:
            channels[names[item.casefold()]] = remove
        elif item.isdecimal() and int(item) in pulses:
            trials[str(int(item))] = remove
        else:
            raise InputError(
                f"Block {row.id} has no {item!r}. Give a component as its page shows it (2.5), a "
                f"pulse ({listing(map(str, pulses))}), or one of {listing(names.values(), 70)}."
            )
    return Override(channels, trials, tuple(verdicts))
