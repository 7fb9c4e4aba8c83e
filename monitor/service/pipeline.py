"""The one path from a block to its measurements."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from monitor.cleaning.clean import clean
from monitor.cleaning.trials import Cleaned
from monitor.core.block import Block, Stimulation, Trials
from monitor.core.detail import Detail
from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.measurement import Flag, Measurement, Value
from monitor.core.settings import loading as settings
from monitor.core.settings.analysis import Analysis
from monitor.core.settings.phase import TARGET_DEG
from monitor.core.settings.schedule import Schedule
from monitor.core.text import UNSTATED
from monitor.features.analyses.table import ANALYSES
from monitor.service.achieved import achieved_phase
from monitor.service.previews import preview


def load_schedule(
    name: str | Path, rate_hz: float | None = None, site: str | None = None
) -> Schedule:
    """Load a schedule by its name or path, with another rate or site if one is given."""
    schedule = changed_schedule(name, {})
    if rate_hz is not None and not schedule.stimulus.rate_hz:
        raise InputError(f"--rate is for schedules with trains, and {schedule.name} has none.")
    given = {key: own for key, own in (("rate_hz", rate_hz), ("site", site)) if own is not None}
    return changed_schedule(name, {"stimulus": given}) if given else schedule


def changed_schedule(
    name: str | Path, changes: dict[str, dict[str, Any]], blame: str | None = None
) -> Schedule:
    """Load a schedule with some keys of its tables replaced; `blame` is where they came from."""
    path = settings.locate("schedule", name)
    table = settings.read_table(path)
    schedule = settings.checked(Schedule, table, path, ANALYSES)
    if not changes:
        return schedule
    table |= {key: table.get(key, {}) | changed for key, changed in changes.items()}
    return settings.checked(Schedule, table, blame or path, ANALYSES)


def measure_block(block: Block, schedule: Schedule) -> list[Measurement]:
    """Clean and measure a block. Each condition gives a measurement of its own."""
    measurements = []
    stimulation = block.stimulation
    if site := schedule.stimulus.site:
        stimulation = (stimulation or Stimulation(site, UNSTATED))._replace(site=site)
    given = {"stimulation": stimulation._asdict()} if stimulation else {}
    joined = {"read_with": list(block.read_with)} if block.read_with else {}
    for condition, part in clean(block, schedule).items():
        features, details = _measure(part, schedule)
        quality = part.quality | {"left_out": block.left_out, "notes": list(block.notes)} | joined
        if details and schedule.cleaning.bridge_s:
            quality["bridge_s"] = list(schedule.cleaning.bridge_s)
        if schedule.phase and condition in TARGET_DEG:
            quality["phase"] = achieved_phase(block, part.blanks, condition, schedule.phase)
        times = [block.pulses[index].time_s for index in part.pulses]
        measurements.append(
            Measurement(
                start=block.start and block.start + timedelta(seconds=round(times[0], 3)),
                duration_s=round(max(times) - times[0], 3),
                condition=condition,
                n_pulses=len(times) if schedule.stimulates else 0,
                n_trials=part.n_kept,
                flags=tuple(part.flags),
                features=features,
                setup=part.setup | given,
                quality=quality,
                fingerprint=block.fingerprint(part.pulses[0]),
                preview=preview(schedule, part),
                details=details,
            )
        )
    return measurements


def _measure(part: Cleaned, schedule: Schedule) -> tuple[dict[str, Value], dict[str, Detail]]:
    features: dict[str, Value] = {}
    details = dict(part.details)
    for analysis in schedule.features.values():
        try:
            results = analysis.measure(_trials(analysis, part, schedule))
        except NotMeasurableError as error:
            results = dict.fromkeys(analysis.names, Value.missing(str(error)))
        values = {name: each for name, each in results.items() if isinstance(each, Value)}
        features |= {name: values[name] for name in analysis.names}
        details |= {name: each for name, each in results.items() if isinstance(each, Detail)}
    if Flag.UNCALIBRATED in part.flags:
        unknown = Value.missing("the amplitudes are not calibrated")
        features |= {name: unknown for name in features if name.endswith("_uv")}
        details = {n: replace(d, unit=d.unit.replace("µV", "units")) for n, d in details.items()}
    return features, details


def _trials(analysis: Analysis, part: Cleaned, schedule: Schedule) -> Trials:
    source = analysis.source
    if source == "unsubtracted" and source not in part.trials:
        source = "pulse"
    if source in part.unusable:
        raise NotMeasurableError(part.unusable[source])
    everything, limits = part.trials[source], schedule.rejection
    trials = everything.clear_until(analysis.window_s[1])
    if len(trials.data) < max(limits.min_trials, (1 - limits.max_lost) * len(everything.data)):
        raise NotMeasurableError("the window reaches the next pulse's artifact")
    return trials.cut(analysis.epoch())
