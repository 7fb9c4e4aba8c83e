"""Cut a recording into blocks, reading only the samples around their pulses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.block import Block, Pulse
from monitor.core.clock import is_ambiguous, to_utc
from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.core.measurement import Flag
from monitor.core.numerics.sampling import Window, widen
from monitor.core.override import Override
from monitor.core.settings.schedule import Blocks, Schedule
from monitor.recordings import limits
from monitor.recordings.channels import Selection, select_channels
from monitor.recordings.formats.readers import reading
from monitor.recordings.muscles import select_muscles
from monitor.recordings.positions import positions
from monitor.recordings.recording import Recording
from monitor.recordings.stimuli.artifacts import artifact_events
from monitor.recordings.stimuli.events import FROM_ARTIFACTS, Event, bad_spans, choose_events
from monitor.recordings.stimuli.sites import site_and_dose, site_notes, stimulation
from monitor.recordings.stimuli.trains import flashes
from monitor.recordings.stretches import read_stretches
from monitor.recordings.units import is_calibrated, scales

_SETTLING_S = 0.3  # Around the epochs, for filters and marker alignment.
_JOIN_S = 1.0  # Stretches closer than this are read as one.
# Pulses that have run for this many blocks without a pause begin a new block with each new file.
# Else a file could not be measured without reading all that came before it.
CARRIED_BLOCKS = 3


@dataclass(frozen=True)
class Reading:
    """What the user says about a file."""

    zone: ZoneInfo
    events: Sequence[str] = ()
    unit: str | None = None
    start: datetime | None = None  # Of the recording, in place of the file's own.
    overrides: Mapping[str, Override] = field(default_factory=dict)


class _Placed(NamedTuple):
    event: Event
    segment: int
    sample: int  # In the stored samples.
    time_s: float  # After the recording's start.


def cut_blocks(recording: Recording, schedule: Schedule, options: Reading) -> Iterator[Block]:
    """Give the recording's blocks one at a time, so that only one is in memory.

    Of joined files, only the blocks that begin in the recording's own are given, if any do.
    """
    with reading(recording.name):
        yield from _blocks(recording, schedule, options)


def _blocks(recording: Recording, schedule: Schedule, options: Reading) -> Iterator[Block]:
    muscles = select_muscles(recording, schedule)
    eeg = _eeg(recording, schedule, muscles)
    everything = eeg or muscles or select_channels(recording, schedule.channels)
    sfreq = everything.sfreq
    if sfreq < limits.LOWEST_EEG_RATE_HZ:
        raise RecordingError(
            f"{recording.name}: its channels are sampled at {sfreq:g} Hz, and EEG needs at least "
            f"{limits.LOWEST_EEG_RATE_HZ}. Export it at its full rate."
        )
    factors = scales(recording, everything, options.unit)
    events, notes = _stimuli(recording, schedule, options, everything)
    start = options.start or recording.start
    placed = _place(recording, events, sfreq, recording.elapsed(options.zone))
    if not placed:
        raise RecordingError(
            f"{recording.name}: no stimulus or whole segment lies within its data."
        )
    span = widen(schedule.span, _SETTLING_S + (schedule.cleaning.align_s or 0))
    flags = [Flag.AMBIGUOUS_TIME] if start and is_ambiguous(start, options.zone) else []
    samples = [each.sample for each in placed]
    if not is_calibrated(recording, everything, factors, samples, options.unit):
        flags.append(Flag.UNCALIBRATED)
    if bad := bad_spans(recording):
        notes.append(f"{len(bad)} stretches that are marked as bad count as missing")
    read = {recording.signals[index].label for index in muscles.signals} if muscles else set()
    own = recording.parts[recording.own] if recording.parts else None
    for group, run in _groups(recording, placed, schedule, sfreq):
        if own and not round(own.at_s * sfreq) <= group[0].sample < round(own.stop_s * sfreq):
            continue
        given = recording.stimulation or stimulation([each.event for each in group], recording)
        selection = everything
        if eeg and given != recording.stimulation:
            selection = _eeg(replace(recording, stimulation=given), schedule, None) or eeg
        bounds, pulses = _plan(recording, group, span, sfreq)
        factors = scales(recording, selection, options.unit)
        signals = [recording.signals[index] for index in selection.signals]
        reach = run[0].sample / sfreq + span[0], run[-1].sample / sfreq + span[1]
        others = [
            p for p in recording.parts if p != own and p.at_s < reach[1] and p.stop_s > reach[0]
        ]
        shared = [
            f"a block shares samples with {part.name}"
            for part in others
            if part.at_s * sfreq < bounds[-1][1] and part.stop_s * sfreq > bounds[0][0]
        ]
        # To the millisecond, so that a time reads back from any export as it was stored.
        first = start and to_utc(start, options.zone) + timedelta(seconds=group[0].time_s + 5e-4)
        on_scalp = eeg and not schedule.channels.intracranial
        yield Block(
            first and first.replace(microsecond=first.microsecond // 1000 * 1000),
            sfreq,
            selection.names if eeg else (),
            read_stretches(recording, selection, factors, bad, bounds) if eeg else (),
            pulses,
            positions(recording, selection, schedule.channels.positions) if on_scalp else None,
            tuple(name for name, s in zip(selection.names, signals, strict=True) if s.bad),
            recording.epoched,
            flags=tuple(flags),
            left_out={k: why for k, why in selection.left_out.items() if k not in read},
            notes=(*recording.notes, *notes, *site_notes(given, recording, schedule), *shared),
            stimulation=given,
            read_with=tuple(part.fingerprint for part in others),
            muscles=_muscle_block(recording, muscles, group, span, options) if muscles else None,
            overrides=options.overrides,
        )


def _eeg(recording: Recording, schedule: Schedule, muscles: Selection | None) -> Selection | None:
    """Choose the brain channels. With a muscle to measure, there need be none."""
    settings = schedule.channels
    if schedule.emg.channel:
        settings = settings.model_copy(
            update={"exclude": (*settings.exclude, schedule.emg.channel)}
        )
    try:
        return select_channels(recording, settings)
    except NotARecordingError:
        if muscles:
            return None
        raise


def _muscle_block(
    recording: Recording, muscles: Selection, group: list[_Placed], span: Window, options: Reading
) -> Block:
    own = [each._replace(sample=round(each.event.at_s * muscles.sfreq)) for each in group]
    bounds, pulses = _plan(recording, own, span, muscles.sfreq)
    factors = scales(recording, muscles, options.unit)
    stretches = read_stretches(recording, muscles, factors, bad_spans(recording), bounds)
    return Block(None, muscles.sfreq, muscles.names, stretches, pulses, epoched=recording.epoched)


def _stimuli(
    recording: Recording, schedule: Schedule, options: Reading, selection: Selection
) -> tuple[list[Event], list[str]]:
    stimulus = schedule.stimulus
    if not schedule.stimulates:
        count = recording.stored_s / stimulus.interval_s
        limits.check(recording.name, count, limits.MARKERS, "segments of rest")
        return [
            Event(at_s + index * stimulus.interval_s)
            for at_s, length_s in _resting(recording, schedule.blocks)
            for index in range(int(length_s / stimulus.interval_s + 1e-6))
        ], []
    if FROM_ARTIFACTS not in options.events:
        events, notes = choose_events(recording, schedule.events, options.events)
    elif len(options.events) == 1:
        events, notes = artifact_events(recording, selection)
    else:
        raise InputError(f"--event {FROM_ARTIFACTS} replaces the markers. Give no other --event.")
    if stimulus.rate_hz and stimulus.train_s:
        events, more = flashes(recording, events, stimulus.rate_hz, stimulus.train_s, selection)
        notes += more
    return events, notes


def _resting(recording: Recording, blocks: Blocks) -> list[tuple[float, float]]:
    """Give the start and length of each stretch that is cut into segments of rest."""
    stretches = []
    for segment in recording.segments:
        end_s, carried_s = segment.at_s + segment.duration_s, CARRIED_BLOCKS * blocks.longest_s
        seams = [p.at_s for p in recording.parts if segment.at_s + carried_s < p.at_s < end_s]
        stretches += [(a, b - a) for a, b in pairwise([segment.at_s, *seams, end_s])]
    return stretches


def _place(
    recording: Recording, events: list[Event], sfreq: float, times: list[float]
) -> list[_Placed]:
    placed = []
    for event in events:
        index, sample = recording.segment_at(event.at_s + 0.5 / sfreq), round(event.at_s * sfreq)
        if index is not None:
            within_s = sample / sfreq - recording.segments[index].at_s
            placed.append(_Placed(event, index, sample, times[index] + within_s))
    return placed


def _groups(
    recording: Recording, placed: list[_Placed], schedule: Schedule, sfreq: float
) -> list[tuple[list[_Placed], list[_Placed]]]:
    """Give each block's pulses, and the run of pulses without a pause that it is part of."""
    runs, longest_s = _runs(recording, placed, schedule.blocks, sfreq)
    # The daemon states the dose of its whole block, also if that is a ramp.
    pooled = ("site", "intensity") if recording.stimulation else schedule.events.pool
    groups = []
    for run in runs:
        latest: dict[object, list[_Placed]] = {}
        given = next((each.event for each in run if not each.event.blank), run[0].event)
        for each in run:
            given = given if each.event.blank else each.event  # A blank stays with its pulses.
            group = latest.get(key := site_and_dose(given, pooled))
            if group is None or each.time_s - group[0].time_s >= longest_s - 1e-6:
                latest[key] = group = []
                groups.append((group, run))
            group.append(each)
    return [each for each in groups if not all(placed.event.blank for placed in each[0])]


def _runs(
    recording: Recording, placed: list[_Placed], blocks: Blocks, sfreq: float
) -> tuple[list[list[_Placed]], float]:
    """Split the pulses at their pauses, and give the longest that a block may last."""
    if recording.epoched:
        firsts = {each.segment: each.time_s for each in reversed(placed)}
        # Epochs that lie minutes apart were chosen one by one, and belong together.
        if len(firsts) > 1 and np.median(np.diff(sorted(firsts.values()))) > blocks.pause_s:
            return [placed], np.inf
    seams = [round(part.at_s * sfreq) for part in recording.parts[1:]]
    runs, began_s = [[placed[0]]], placed[0].time_s
    for last, each in pairwise(placed):
        if abs(each.time_s - last.time_s) > blocks.pause_s:
            runs.append([])
            began_s = each.time_s
        elif last.time_s - began_s > CARRIED_BLOCKS * blocks.longest_s - blocks.pause_s and any(
            last.sample < seam <= each.sample for seam in seams
        ):
            runs.append([])
        runs[-1].append(each)
    return runs, blocks.longest_s


def _plan(
    recording: Recording, group: list[_Placed], span: Window, sfreq: float
) -> tuple[list[list[int]], tuple[Pulse, ...]]:
    """Give the first and stop sample of each stretch to read, and the pulses within them."""
    bounds: list[list[int]] = []
    pulses, last_segment = [], None
    for each in group:
        segment, event = recording.segments[each.segment], each.event
        first = max(each.sample + round(span[0] * sfreq), round(segment.at_s * sfreq))
        end = round((segment.at_s + segment.duration_s) * sfreq)
        stop = min(each.sample + round(span[1] * sfreq), end)
        if each.segment == last_segment and first <= bounds[-1][1] + _JOIN_S * sfreq:
            bounds[-1][1] = stop
        else:
            bounds.append([first, stop])
        last_segment = each.segment
        where = len(bounds) - 1, each.sample - bounds[-1][0], each.time_s - group[0].time_s
        kind = {name: getattr(event, name) for name in Pulse._fields[len(where) :]}
        pulses.append(Pulse(*where, **kind))
    return bounds, tuple(pulses)
