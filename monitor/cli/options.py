"""Options that several commands share, and the store and patient that they name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from monitor.cli.output import say
from monitor.core.clock import find_zone
from monitor.core.errors import InputError
from monitor.core.home import find_home

if TYPE_CHECKING:
    from monitor.core.settings.model import Model
    from monitor.store.database import Store
    from monitor.store.patients import Patient


def option(name: str, metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Home = Annotated[
    Path | None,
    option(
        "--home",
        "FOLDER",
        "Where state is kept. Default: $EXCITABILITY_HOME, else your data folder.",
    ),
]
# So that a script can pass --home to every command alike.
UnusedHome = Annotated[Path | None, typer.Option("--home", hidden=True)]
PatientId = Annotated[str, option("--patient", "ID", "The patient's pseudonymous id.")]
ScheduleName = Annotated[
    str, option("--schedule", "NAME", "A schedule that `excitability show` lists, or a TOML file.")
]
ModelName = Annotated[
    str, option("--model", "NAME", "A model that `excitability show` lists, or a TOML file.")
]
Events = Annotated[
    list[str] | None,
    option(
        "--event",
        "LABEL",
        "The stimuli's label, code or trigger channel, or from-artifacts. May be repeated.",
    ),
]
Zone = Annotated[
    str | None,
    option(
        "--timezone",
        "ZONE",
        "Of local times, such as Europe/Amsterdam. Default: a stored patient's, else this "
        "computer's.",
    ),
]
Unit = Annotated[
    str | None, option("--unit", "UNIT", "V, mV, uV or nV, in place of the file's unit.")
]
Rate = Annotated[
    float | None, option("--rate", "HZ", "The rate within trains, in place of the schedule's.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def zone_or(timezone: str | None, patient_zone: ZoneInfo) -> ZoneInfo:
    """Give the zone of local times: `--timezone` if it was given, else the patient's."""
    return find_zone(timezone) if timezone else patient_zone


def home_folder(context: typer.Context, home: Path | None) -> Path:
    """Give the folder that `--home` names, after the command or before it."""
    return find_home(home or context.obj)


def open_store(context: typer.Context, home: Path | None, *, create: bool) -> "Store":
    from monitor.store.database import Store

    return Store(home_folder(context, home), create=create)


def known_patient(
    context: typer.Context, home: Path | None, name: str
) -> tuple["Store", "Patient"]:
    from monitor.store.patients import require_patient

    store = open_store(context, home, create=False)
    with store.reading() as connection:
        return store, require_patient(connection, name)


def patient_and_model(
    context: typer.Context, home: Path | None, patient: str, model: str
) -> tuple["Store", "Patient", "Model"]:
    from monitor.core.settings.loading import locate
    from monitor.service.models import load_model
    from monitor.store.series import feature_names

    path = locate("model", model)
    store, person = known_patient(context, home, patient)
    with store.reading() as connection:
        return store, person, load_model(path, feature_names(connection, person))


@contextmanager
def any_patient(store: "Store", name: str, zone: str | None) -> Iterator["Patient"]:
    """Give a stored patient or a new one, and say so afterwards if the new one was stored."""
    from monitor.store.patients import DEMO_ID, Patient, find_patient

    with store.reading() as connection:
        found = find_patient(connection, name)
    if found and found.simulated and found.id == DEMO_ID:
        raise InputError(
            f"Patient {found.id!r} is simulated, and `demo` replaces it. Use another id."
        )
    if found and zone and find_zone(zone).key != found.zone.key:
        say(f"Reading local times in {zone}. Patient {found.id!r} stays in {found.zone.key}.")
    patient = found or Patient(name, find_zone(zone))
    yield patient
    with store.reading() as connection:
        if not found and find_patient(connection, name):
            say(f"Created patient {name!r}, in time zone {patient.zone.key}, in {store.path}.")
