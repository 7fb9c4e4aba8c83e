"""`excitability export`."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.options import Home, PatientId, known_patient, option
from monitor.cli.output import show
from monitor.core.errors import InputError
from monitor.service.outputs import write_rows


def export(
    context: typer.Context,
    table: Annotated[
        str,
        typer.Argument(
            metavar="TABLE",
            help="blocks, features, series, diary, forecasts, alerts, pulses, armings, audit, "
            "profile, details; or bids.",
        ),
    ],
    patient: PatientId,
    output: Annotated[
        Path | None, option("--output", "FOLDER", "For `export bids`: the derivative's folder.")
    ] = None,
    feature: Annotated[
        str | None, option("--feature", "NAME", "For `export details`: the array, such as gmfp.")
    ] = None,
    home: Home = None,
) -> None:
    """Print one of a patient's tables as CSV.

    `export bids` writes the features as a BIDS derivative, and prints the paths of its tables.
    """
    from monitor.core.settings.loading import unknown
    from monitor.store.exports import EXPORTS, detail_rows

    if table not in (known := [*EXPORTS, "details", "bids"]):
        raise InputError(unknown("table", table, known))
    if feature and table != "details":
        raise InputError("--feature is for `export details`. The other tables are printed whole.")
    if (table == "bids") != (output is not None):
        raise InputError("`export bids` needs --output FOLDER. The other tables go to stdout.")
    store, person = known_patient(context, home, patient)
    if output:
        from monitor.service.derivative import write_derivative

        for path in write_derivative(store, person, output):
            show(str(path))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    with store.reading() as connection:
        if table == "details":
            header, rows = detail_rows(connection, person, feature)
        else:
            header, rows = EXPORTS[table](connection, person)
        write_rows(sys.stdout, header, rows)
