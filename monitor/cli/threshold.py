"""`excitability threshold`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.arming import Operator, attend
from monitor.cli.options import AsJson, Home, PatientId, home_folder, known_patient, option
from monitor.cli.output import local, say, show, show_json, show_table
from monitor.core import clock
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.store.profile import Finding

app = typer.Typer(help="Find, record and list resting motor thresholds.", no_args_is_help=True)


@app.command()
def search(
    context: typer.Context,
    patient: PatientId,
    operator: Operator,
    start: Annotated[
        int, option("--start-percent", "PERCENT", "The first intensity. Default: 30.")
    ] = 30,
    most: Annotated[
        int | None,
        option("--max-percent", "PERCENT", "The highest. Default: limits.max_output_percent."),
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Search for the threshold, while you hold the coil.

    The running daemon gives the pulses, and reads the muscle's responses.
    """
    from monitor.service.daemon.control import THRESHOLD_SEARCH

    task = {"name": THRESHOLD_SEARCH, "start": start, "most": most}
    attend(home_folder(context, home), patient, operator, task, as_json)


@app.command("set")
def record(
    context: typer.Context,
    patient: PatientId,
    operator: Operator,
    percent: Annotated[int, option("--percent", "PERCENT", "Of the bed's stimulator's output.")],
    at: Annotated[str | None, option("--at", "TIME", "When it was found. Default: now.")] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Record a threshold that was found by other means.

    It holds for the machine and the site of the patient's bed.
    """
    from contextlib import closing

    from monitor.core.text import listing
    from monitor.service.daemon import control, findings
    from monitor.service.daemon.site import load_site
    from monitor.store.database import Store

    folder, now = home_folder(context, home), clock.now()
    control.require_owner(folder, "set a threshold")
    beds = {bed.patient.id.casefold(): bed for bed in load_site(folder).beds}
    if not (bed := beds.get(patient.casefold())):
        known = listing(each.patient.id for each in beds.values()) or "none"
        raise InputError(f"No bed says which machine {patient!r} is on. The site has {known}.")
    if not 1 <= percent <= 100:
        raise InputError(f"--percent must be from 1 to 100; got {percent}.")
    time = clock.to_utc(clock.parse_time(at, "--at"), bed.patient.zone) if at else now
    if time > now:
        raise InputError(f"--at is in the future: {local(time, bed.patient.zone)}.")
    how = {"method": "by hand", "operator": control.check_operator(operator)}
    finding = findings.new_threshold(bed, time, percent, **how)
    with closing(Store(folder)) as store, store.writing() as connection:
        is_new = findings.record_threshold(connection, bed, finding, now)
    if is_new:
        say(f"Created patient {bed.patient.id!r}, in time zone {bed.patient.zone.key}.")
    if as_json:
        show_json(_document(finding))
    else:
        show(f"{bed.patient.id}: {percent} % on {bed.machine}, at {finding.name}.")


@app.command("list")
def list_all(
    context: typer.Context, patient: PatientId, as_json: AsJson = False, home: Home = None
) -> None:
    """List a patient's thresholds.

    For each site and machine, the last one holds.
    """
    from monitor.store.profile import THRESHOLD, findings

    store, person = known_patient(context, home, patient)
    with store.reading() as connection:
        stored = findings(connection, person, THRESHOLD)
    if as_json:
        show_json({"thresholds": list(map(_document, stored))})
    elif stored:
        keys = "percent", "machine", "method", "operator"
        rows = [(local(f.time, person.zone), f.name, *map(f.data.get, keys)) for f in stored]
        show_table(("Found", "Site", "% of output", "Machine", "Method", "Operator"), rows)
    else:
        say(f"{person.id} has no motor threshold. `excitability threshold search` finds one.")


def _document(threshold: "Finding") -> dict[str, Any]:
    return {"time": threshold.time, "site": threshold.name} | threshold.data
