"""The `excitability` command. Each command imports what it needs, so that `--help` is quick."""

import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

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

# Every command, under its heading in `--help`.
_JOBS: dict[str, dict[str, Callable[..., None] | typer.Typer]] = {
    "Getting started": {"demo": demo.demo, "show": show.show},
    "Bringing data in": {
        "inspect": inspect.inspect,
        "measure": measure.measure,
        "backfill": backfill.backfill,
        "override": override.override,
        "diary": diary.app,
        "series": series.app,
    },
    "Forecasts and results": {
        "evaluate": evaluate.evaluate,
        "forecast": forecast.forecast,
        "export": export.export,
        "report": report.report,
    },
    "Groups and imaging": {
        "compare": compare.compare,
        "targets": targets.targets,
        "localize": localize.localize,
    },
    "Setting up a bed": {
        "init": init.init,
        "check": check.check,
        "threshold": threshold.app,
        "calibrate": calibrate.calibrate,
        "latency": latency.latency,
        "emulate": emulate.emulate,
        "replay": replay.replay,
    },
    "Running the ward": {
        "run": run.run,
        "arm": arming.arm,
        "confirm": arming.confirm,
        "disarm": arming.disarm,
        "status": status.status,
    },
    "Dashboard and alerts": {"serve": serve.serve, "token": token.token, "webhooks": webhooks.app},
    "Looking after data": {"patient": patient.app, "store": store.app},
}
_UNCUT = 200  # On a narrow terminal, a summary is wrapped and not cut.


class _ByJob(TyperGroup):
    """Typer has headings only in its Rich help, which is slow to import."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, commands in _JOBS.items():
            rows = [
                (name.ljust(width), self.commands[name].get_short_help_str(_UNCUT))
                for name in commands
            ]
            with formatter.section(heading):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_ByJob,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for commands in _JOBS.values():
    for name, command in commands.items():
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)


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
