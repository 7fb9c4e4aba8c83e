"""Read `site.toml`, and refuse all that could not be given safely, before anything is opened."""

import os
import stat
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from monitor.core.block import Stimulation
from monitor.core.clock import Clock, find_zone
from monitor.core.errors import InputError
from monitor.core.home import SITE_FILE
from monitor.core.settings import loading as settings
from monitor.core.settings.model import Model
from monitor.core.settings.site import BedTable, SiteTable
from monitor.devices.stimulators.drivers import DRIVERS
from monitor.devices.stimulators.port import Opener, SerialPort
from monitor.devices.stimulators.stimulator import Options, Stimulator
from monitor.probing.delivery import longest_wait_s
from monitor.probing.safety import Rules
from monitor.probing.sequence import Sequence
from monitor.service.models import load_model
from monitor.service.pipeline import changed_schedule
from monitor.service.webhooks.site import Webhooks, load_webhooks
from monitor.store.database import Store
from monitor.store.files import FILE_NAME
from monitor.store.patients import Patient, check_id
from monitor.store.series import feature_names

EMULATOR = "emulator"  # The port of a simulated bed.
_BETWEEN_BLOCKS_S = 2.0


@dataclass(frozen=True)
class BedPlan:
    """One bed's settings, checked."""

    table: BedTable
    patient: Patient
    sequence: Sequence
    models: tuple[Model, ...]
    options: Options | None  # Of its stimulator.
    dose_words: str = ""  # Where the sequence does not tell the dose.

    @property
    def rules(self) -> Rules:
        table = self.table
        return Rules(table.limits, table.target.area_cm2 if table.target else None, table.attended)

    @property
    def machine(self) -> str:
        """Name what a percent of output is a percent of."""
        return self.options.machine if self.options else ""

    @property
    def threshold_site(self) -> str | None:
        target = self.table.target
        return self.sequence.schedule.dose.threshold_site or (target.name if target else None)

    @property
    def stimulation(self) -> Stimulation | None:
        target, stimulus = self.table.target, self.sequence.schedule.stimulus
        if not (site := stimulus.site or (target and target.name)) or not self.options:
            return None
        dose = self.dose_words or self.sequence.describe()
        dose += f"; {self.machine}" * (stimulus.kind == "magnetic")
        return Stimulation(site, dose, target.contacts if target else ())

    def stimulator(self, clock: Clock, opener: Opener = SerialPort) -> Stimulator[Any] | None:
        return DRIVERS[self.options.driver](self.options, clock, opener) if self.options else None


@dataclass(frozen=True)
class Site:
    home: Path
    table: SiteTable
    beds: tuple[BedPlan, ...]
    files: dict[Path, bytes] = field(repr=False)  # What the doses and limits were read from.
    webhooks: Webhooks

    def staleness(self) -> str | None:
        """Say so if a file has changed since it was read."""
        for path, content in self.files.items():
            if _content(path) != content:
                return (
                    f"{path} has changed. Restart the daemon, which still holds the old settings."
                )
        return None

    @property
    def is_simulated(self) -> bool:
        return any(bed.table.mode == "simulated" for bed in self.beds)


def load_site(home: Path) -> Site:
    path = home / SITE_FILE
    if not path.is_file():
        raise InputError(
            f"{path}: no such file. Write it with `excitability init`, or give --home."
        )
    files = {path: _content(path)}
    table = settings.checked(SiteTable, settings.read_toml(path), path)
    if not table.beds and not table.webhooks:
        raise InputError(
            f"{path}: it has no [[beds]] or [[webhooks]]. `excitability init` shows both."
        )
    table.web.tls_files(home)
    beds = []
    for number, bed in enumerate(table.beds, 1):
        where = f"{path}, bed {bed.get('patient') or number}"
        try:
            beds.append(_plan(BedTable.model_validate(bed), home))
        except ValidationError as error:
            raise InputError(f"{where}: {settings.problems(error)}") from None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    schedules = (
        settings.locate("schedule", _beside(home, "schedule", b.table.schedule)) for b in beds
    )
    files |= {each: _content(each) for each in schedules}
    site = Site(home, table, tuple(beds), files, load_webhooks(home, table))
    _check_apart(site, path)
    if os.name == "posix" and not site.is_simulated:
        for each in (each for each in (path, home) if each.stat().st_mode & stat.S_IWOTH):
            raise InputError(f"{each}: anybody could change the limits. Run `chmod o-w` on it.")
    return site


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _beside(home: Path, kind: str, name: str) -> str | Path:
    return name if name in settings.shipped(kind) or not Path(name).suffix else home / name


def _plan(table: BedTable, home: Path) -> BedPlan:
    check_id(table.patient)
    patient = Patient(table.patient, find_zone(table.timezone), table.mode != "patient")
    changes = {key: getattr(table, key) for key in ("stimulus", "dose", "timing")}
    changes |= {key: given for key in ("phase", "emg") if (given := getattr(table, key))}
    if table.dose.keys() & {"output_percent", "threshold_percent"}:  # Either replaces the other.
        changes["dose"] = {"output_percent": (), "threshold_percent": ()} | table.dose
    if table.timing.keys() & {"every_s", "at"}:  # Either one replaces the other.
        changes["timing"] = {"every_s": None, "at": ()} | table.timing
    schedule = changed_schedule(_beside(home, "schedule", table.schedule), changes, table.schedule)
    models = tuple(_model(name, patient, home) for name in table.models)
    options = _options(table) if table.stimulator is not None else None
    plan = BedPlan(table, patient, Sequence.of(schedule), models, options)
    if schedule.stimulates != (options is not None):
        need = "needs a" if schedule.stimulates else "gives no stimuli, so it takes no"
        raise InputError(f"the schedule {schedule.name} {need} [beds.stimulator]")
    device = plan.stimulator(Clock())
    if found := [*_timing_problems(plan), *(dose_problems(plan, device) if device else ())]:
        raise InputError("\n  ".join(dict.fromkeys(found)))
    return plan


def _model(name: str, patient: Patient, home: Path) -> Model:
    """Open the store only for a model that is refused without its patient's imported features."""
    path = settings.locate("model", _beside(home, "model", name))
    try:
        return load_model(path)
    except InputError:
        if not (home / FILE_NAME).is_file():
            raise
    with closing(Store(home, create=False)) as store, store.reading() as connection:
        return load_model(path, feature_names(connection, patient))


def _options(table: BedTable) -> Options:
    given = table.stimulator or {}
    if (driver := DRIVERS.get(name := str(given.get("driver", "")))) is None:
        raise InputError(f"stimulator.driver: {settings.unknown('driver', name, list(DRIVERS))}")
    try:
        options = driver.settings.model_validate(given)
    except ValidationError as error:
        raise InputError(settings.problems(error, "stimulator")) from None
    if (options.port == EMULATOR) != (table.mode == "simulated"):
        raise InputError(
            f'stimulator.port must be "{EMULATOR}" with mode = "simulated", and a serial port with '
            f"any other; got {options.port!r} and {table.mode!r}"
        )
    for key, port in zip(("port", "trigger.port"), options.ports, strict=False):
        if table.mode == "patient" and Path(port).name.startswith(("ttyUSB", "ttyACM")):
            raise InputError(  # To a trigger box, another driver's commands are pulses.
                f"stimulator.{key} must be a name in /dev/serial/by-id, since {port!r} can pass to "
                "another device"
            )
    return options


def _timing_problems(plan: BedPlan) -> list[str]:
    sequence, found = plan.sequence, []
    stimulus, blocks = sequence.schedule.stimulus, sequence.schedule.blocks
    every_s, needed_s = sequence.schedule.timing.every_s, sequence.length_s + _BETWEEN_BLOCKS_S
    if every_s and every_s < needed_s:
        found.append(f"timing.every_s must leave a block its {needed_s:.0f} s; got {every_s:g}")
    if sequence.length_s > blocks.longest_s:
        found.append(
            f"stimulus.count = {stimulus.count} takes up to {sequence.length_s:.0f} s, and the "
            f"schedule's blocks.longest_s allows {blocks.longest_s:g}"
        )
    if sequence.span_s < sequence.paced_s:
        found.append(
            f"phase.limit_s must leave the block the {sequence.paced_s:.0f} s that it takes "
            f"without waiting; got {sequence.span_s:g}"
        )
    if stimulus.interval_s + stimulus.jitter_s >= blocks.pause_s:
        found.append(
            f"stimulus.interval_s and jitter_s must add up to less than the schedule's "
            f"blocks.pause_s, {blocks.pause_s:g}; got {stimulus.interval_s + stimulus.jitter_s:g}"
        )
    return found


def dose_problems(plan: BedPlan, device: Stimulator[Any]) -> list[str]:
    table, sequence, limits = plan.table, plan.sequence, plan.table.limits
    stimulus, count, driver = sequence.schedule.stimulus, sequence.n_pulses, device.options.driver
    train_s, doses = sequence.per_train * sequence.period_s, list(dict.fromkeys(sequence.doses))
    found = [each for dose in doses for each in plan.rules.breaches(dose, train_s, count, count)]
    found += [f"{driver} cannot give the dose: {why}" for why in map(device.refusal, doses) if why]
    shortest_s = min(sequence.pause_s, sequence.period_s or sequence.pause_s)
    least_s, most_s = device.intervals_s
    for what, needed_s, allowed_s in (
        ("limits.min_interval_s", limits.min_interval_s, shortest_s),
        ("limits.min_pause_s", train_s and limits.min_pause_s, sequence.pause_s),
        (driver, least_s, shortest_s),
    ):
        if needed_s and needed_s > allowed_s:
            found.append(
                f"{what} needs {needed_s:g} s between pulses; the schedule has {allowed_s:.3g}"
            )
    if stimulus.interval_s + stimulus.jitter_s > most_s:
        found.append(f"{driver} needs a pulse every {most_s:g} s; stimulus.interval_s is too long")
    if device.reads_temperature and limits.max_coil_c is None:
        found.append("limits.max_coil_c is not set")
    if table.target is None and not stimulus.site:
        found.append("target.name is missing: say where the stimuli go")
    elif sequence.awaits_threshold and not plan.threshold_site:
        found.append("dose.threshold_site is missing: say where the motor threshold is found")
    if phase := sequence.schedule.phase:
        # Two rounds may put all their blanks between two pulses.
        n_gaps, most_s = 1 + 2 * len(phase.targets) * phase.blanks, longest_wait_s(sequence, device)
        if (pause_s := n_gaps * (stimulus.interval_s + stimulus.jitter_s)) >= most_s:
            found.append(
                f"with phase.blanks, pulses may be {pause_s:.0f} s apart, and {driver} and "
                f"blocks.pause_s allow {most_s:.0f}. Shorten stimulus.interval_s"
            )
    if stimulus.kind == "sensory" and not table.amplifier.has_triggers:
        found.append("amplifier needs trigger_channel or marker_stream: flashes leave no artifact")
    if not table.attended and len({tuple(device.by_hand(dose)) for dose in doses}) > 1:
        found.append("attended must be true: a person must change the dose within each block")
    return list(dict.fromkeys(found))


def _check_apart(site: Site, path: Path) -> None:
    if len({bed.table.mode == "simulated" for bed in site.beds}) > 1:
        raise InputError(f"{path}: simulated beds need a home folder of their own.")
    ports = [
        p for bed in site.beds if bed.options and not site.is_simulated for p in bed.options.ports
    ]
    for key, values in {
        "patient": [bed.patient.id.casefold() for bed in site.beds],
        "stimulator.port": [
            os.path.realpath(p) if Path(p).is_absolute() else p.upper() for p in ports
        ],
        "amplifier.stream": [bed.table.amplifier.stream for bed in site.beds],
    }.items():
        for value in (value for value in values if values.count(value) > 1):
            raise InputError(f"{path}: two beds have {key} = {value!r}. Each needs its own.")
