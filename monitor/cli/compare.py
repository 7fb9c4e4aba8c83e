"""`excitability compare`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.compare_text import say_remarks, show_results
from monitor.cli.options import AsJson, Home, open_store, option
from monitor.cli.output import say, show_json
from monitor.cli.progress import with_progress
from monitor.core.errors import InputError
from monitor.service.outputs import require_folder_of

_FIGURES = (".png", ".svg", ".pdf")
Repeated = list[str] | None


def compare(
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="CSV or xlsx. Stored patients: patient,group or patient,control. "
            "Or values: person,group,feature,value and a column for each factor.",
            show_default=False,
        ),
    ] = None,
    patient: Annotated[
        Repeated, option("--patient", "ID", "A stored patient, in place of FILE. May be repeated.")
    ] = None,
    control: Annotated[
        str | None, option("--control", "ID", "Give the patient's values over this person's.")
    ] = None,
    feature: Annotated[
        Repeated,
        option(
            "--feature",
            "NAME",
            "Such as rpci, or an array: gmfp, coherence, spectrum. May be repeated. "
            "Default: every single value.",
        ),
    ] = None,
    within: Annotated[
        Repeated,
        option(
            "--within",
            "FACTOR[=A,B]",
            "Compare these levels within people, such as schedule, condition, site or visit. "
            "May be repeated.",
        ),
    ] = None,
    only: Annotated[
        Repeated,
        option(
            "--only",
            "FACTOR=A,B",
            "Keep these levels, or a range: time_s=0.015..0.3. May be repeated.",
        ),
    ] = None,
    average: Annotated[
        Repeated,
        option("--average", "FACTOR[=A,B]", "Average over these levels, or all. May be repeated."),
    ] = None,
    keep_unresponsive: Annotated[
        bool, typer.Option("--keep-unresponsive", help="Use blocks flagged no_response too.")
    ] = False,
    test: Annotated[
        str | None,
        option("--test", "NAME", "permutation or anova. Default: anova for two factors or more."),
    ] = None,
    permutations: Annotated[
        int,
        typer.Option(metavar="N", min=100, max=1_000_000, help="How many to draw for each test."),
    ] = 10_000,
    cluster_alpha: Annotated[
        float, typer.Option(metavar="P", help="The p below which a point can join a cluster.")
    ] = 0.05,
    figure: Annotated[
        Path | None, option("--figure", "FILE", "Draw the comparison: PNG, SVG or PDF.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Compare groups or conditions, in the store or in a table.

    Blocks are averaged within each person first. Single values get permutation tests or a mixed
    ANOVA; time courses, spectra and maps get cluster permutation tests.
    """
    if bool(file) == bool(patient) or (file and control):
        raise InputError(
            "Give either a FILE, or --patient (with --control for a matched control). "
            "In a FILE, a column 'control' names each patient's control."
        )
    if test not in (None, "permutation", "anova"):
        raise InputError(f"--test must be permutation or anova; got {test!r}.")
    if not 1e-6 <= cluster_alpha <= 0.5:
        raise InputError(f"--cluster-alpha must be from 0.000001 to 0.5; got {cluster_alpha:g}.")
    if figure and (figure.suffix.lower() not in _FIGURES or figure.is_dir()):
        raise InputError(f"{figure}: give --figure a file that ends in .png, .svg or .pdf.")
    if figure:
        require_folder_of(figure, "--figure")

    from monitor.research.statistics.comparing import Method
    from monitor.service.research.comparison import Request, run_comparison

    request = Request(
        file,
        patient or [],
        control,
        feature or [],
        within or [],
        only or [],
        average or [],
        keep_unresponsive,
        Method(test, permutations, cluster_alpha),
    )
    document, results = run_comparison(
        request,
        lambda: open_store(context, home, create=False),
        (lambda tests: with_progress(tests, "Cluster tests")) if sys.stderr.isatty() else iter,
    )
    if as_json:
        show_json(document)
    else:
        show_results(document)
    sys.stdout.flush()  # The remarks belong under the tables, in a log too.
    say_remarks(document)
    if figure:
        from monitor.plots.groups import comparison_figure, save

        save(comparison_figure(document, results.samples, results.curves), figure)
        say(f"Figure: {figure}")
