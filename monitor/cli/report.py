"""`excitability report`."""

from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.options import AsJson, Home, PatientId, known_patient, option
from monitor.cli.output import show, show_json
from monitor.core.errors import InputError
from monitor.service.outputs import require_folder_of


def report(
    context: typer.Context,
    patient: PatientId,
    output: Annotated[Path, option("--output", "FILE", "The HTML file to write.")],
    control: Annotated[
        str | None, option("--control", "ID", "A matched control, to set the late response beside.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Write a patient's record as one HTML page. It needs no server, and prints on A4."""
    from monitor.core import clock
    from monitor.web.report import write_report

    store, person = known_patient(context, home, patient)
    matched = known_patient(context, home, control)[1] if control else None
    if matched == person:
        raise InputError("--control must be another patient than --patient.")
    # A slip of the shell's completion must not replace a recording or the store.
    is_taken = output.is_dir() or (output.is_file() and output.stat().st_size > 0)
    if output.is_dir() or (is_taken and output.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"{output}: it exists, and is no HTML file. Give another --output.")
    require_folder_of(output, "--output")
    write_report(store, person, clock.now(), output, matched)
    if as_json:
        show_json({"patient": person.id, "output": output})
    else:
        show(f"Report: {output}")
