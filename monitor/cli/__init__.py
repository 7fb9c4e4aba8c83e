"""The `excitability` command. Each command imports what it needs, so that `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

from monitor.cli import (
    arming,
    backfill,
    calibrate,
    check,
    compare,
    demo,
    diary,
    emulate,
    evaluate,
    export,
    forecast,
    init,
    inspect,
    latency,
    localize,
    measure,
    override,
    patient,
    replay,
    report,
    run,
    series,
    serve,
    show,
    status,
    store,
    targets,
    threshold,
    token,
    webhooks,
)
from monitor.cli.options import Home
from monitor.cli.output import say
from monitor.core.errors import ClusterError, DaemonError, InputError, StoreError
from monitor.core.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    inspect.inspect,
    measure.measure,
    backfill.backfill,
    override.override,
    forecast.forecast,
    evaluate.evaluate,
    export.export,
    report.report,
    compare.compare,
    targets.targets,
    localize.localize,
    show.show,
    init.init,
    check.check,
    run.run,
    serve.serve,
    token.token,
    arming.arm,
    arming.confirm,
    arming.disarm,
    status.status,
    calibrate.calibrate,
    latency.latency,
    replay.replay,
    emulate.emulate,
):
    app.command()(command)
app.add_typer(diary.app, name="diary")
app.add_typer(patient.app, name="patient")
app.add_typer(series.app, name="series")
app.add_typer(store.app, name="store")
app.add_typer(threshold.app, name="threshold")
app.add_typer(webhooks.app, name="webhooks")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"excitability-monitor {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    home: Home = None,
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Measure EEG responses to weak stimuli, track them, and flag windows of raised risk.

    Research software, not a medical device. Start with `excitability demo`.
    """
    context.obj = home


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0 for success, 1 for failed work or 2 for refused input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack a character in a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="excitability")
    except (InputError, StoreError, DaemonError, ClusterError) as error:
        say(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        say(f"Error: {error.filename or 'output'}: {error.strerror}. Check the path and the disk.")
        sys.exit(1)
