"""`excitability export`."""

import csv
import io
import json
import sys
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.options import Home, PatientId, known_patient, option
from monitor.cli.output import as_text, show
from monitor.core.errors import InputError
from monitor.core.text import no_formula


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
    name: Annotated[
        str | None, option("--name", "NAME", "For `export details`: the array, such as gmfp.")
    ] = None,
    home: Home = None,
) -> None:
    """Print one of a patient's tables as CSV, or write the features as a BIDS derivative."""
    from monitor.core.settings.loading import unknown
    from monitor.store.exports import EXPORTS, detail_rows

    if table not in (known := [*EXPORTS, "details", "bids"]):
        raise InputError(unknown("table", table, known))
    if name and table != "details":
        raise InputError("--name is for `export details`.")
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
    writer = csv.writer(sys.stdout, lineterminator="\n")
    with store.reading() as connection:
        if table == "details":
            header, rows = detail_rows(connection, person, name)
        else:
            header, rows = EXPORTS[table](connection, person)
        writer.writerow(header)
        writer.writerows(map(cell, row) for row in rows)


def cell(value: Any) -> Any:
    """Write a value so that a spreadsheet takes text as text, and never as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date):
        return as_text(value)
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, list):
        value = " ".join(value)
    return no_formula(value) if isinstance(value, str) else value
