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
    """Measure the delay from a command to its pulse.

    It gives ten of the bed's weakest pulses, and stores the delay, which aiming at a phase needs.
    """
    from monitor.service.daemon.control import LATENCY_TEST

    attend(home_folder(context, home), patient, operator, {"name": LATENCY_TEST}, as_json)
