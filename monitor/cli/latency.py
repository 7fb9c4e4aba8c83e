"""`excitability latency`."""

import typer

from monitor.cli.arming import Operator, attend
from monitor.cli.options import AsJson, Home, PatientId, home_folder


def latency(
    context: typer.Context,
    patient: PatientId,
    operator: Operator,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Time ten of a bed's weakest pulses, and store the delay that aiming at a phase needs."""
    attend(home_folder(context, home), patient, operator, {"name": "latency"}, as_json)
