"""`excitability backfill`."""

import signal
import tempfile
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import options
from monitor.cli.options import AsJson, Events, Home, PatientId, Rate, ScheduleName, Unit, Zone
from monitor.cli.output import say, show, show_json, show_table
from monitor.cli.progress import Meter
from monitor.core.errors import ClusterError, InputError, StoreError
from monitor.core.measurement import FLAG_MEANINGS, Flag
from monitor.core.text import counted, listing

if TYPE_CHECKING:
    from monitor.service.backfill.recording import FileResult, Job
    from monitor.service.backfill.run import Run
    from monitor.service.backfill.workers import Workers
    from monitor.store.database import Store
    from monitor.store.patients import Patient

_FATES = ("new", "updated", "unchanged")


def backfill(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Recordings or folders.")],
    patient: PatientId,
    schedule: ScheduleName,
    event: Events = None,
    timezone: Zone = None,
    unit: Unit = None,
    rate: Rate = None,
    site: Annotated[
        str | None, options.option("--site", "NAME", "Where the stimuli went, such as connected.")
    ] = None,
    start: Annotated[
        str | None, options.option("--start", "TIME", "When the one given recording started.")
    ] = None,
    jobs: Annotated[
        int, typer.Option("--jobs", min=1, metavar="N", help="Measure N files at a time.")
    ] = 1,
    cluster: Annotated[
        str | None,
        options.option("--cluster", "ADDRESS", "Measure on this Dask scheduler's workers."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and store nothing.")
    ] = False,
    again: Annotated[
        bool, typer.Option("--again", help="Also read the files that seem unchanged.")
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Measure recordings into the store. Run it again to resume, or to add what is new."""
    from monitor.core import clock
    from monitor.recordings.blocks import Reading
    from monitor.service.backfill.recording import Backfill
    from monitor.service.backfill.run import Run
    from monitor.service.pipeline import load_schedule
    from monitor.store.database import FILE_NAME, Store
    from monitor.store.series import count_series

    plan = load_schedule(schedule, rate, site)
    if cluster is not None and (jobs > 1 or not cluster.strip()):
        raise InputError("--cluster takes a scheduler's address, and replaces --jobs.")
    started = clock.parse_time(start, "--start") if start else None
    folder = options.home_folder(context, home)
    with ExitStack() as stack:
        if dry_run and not (folder / FILE_NAME).exists():
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store = Store(folder)
        person = stack.enter_context(options.any_patient(store, patient, timezone))
        _note_unknown_site(store, person, plan.stimulus.site)
        reading = Reading(options.zone_or(timezone, person.zone), event or (), unit, started)
        run = Run(Backfill(store, person, plan, reading, clock.now(), bool(timezone)), again)
        run.find(paths)
        if start and len(run.results) > 1:
            raise InputError("--start dates one recording. Give one file at a time.")
        failure = _work(run, paths, jobs, cluster, dry_run)
        with store.reading() as connection:
            n_series = count_series(connection, person, plan)
    results = run.results
    outcomes = Counter(str(result.outcome) for result in results)
    if outcomes.total() == outcomes["passed_over"]:
        raise InputError(
            f"{listing(paths)}: no recording found. `excitability inspect FILE` says why a file "
            "is not one."
        )
    _report(person.id, results, outcomes, as_json, dry_run)
    if n_series > 1:
        say(
            f"Note: the patient has {n_series} series of {plan.name}, as sites, channels, events "
            "or settings differ. `excitability export series` shows how."
        )
    if failure:
        say(failure)
        raise typer.Exit(1)
    if outcomes["refused"]:
        only_refusals = not any(path.is_dir() for path in paths) and len(outcomes) == 1
        raise typer.Exit(2 if only_refusals else 1)


def _note_unknown_site(store: "Store", patient: "Patient", site: str | None) -> None:
    """It is no error, since a matched control is stimulated at another person's targets."""
    from monitor.core.targets import TARGET
    from monitor.store.profile import current_findings

    if site:
        with store.reading() as connection:
            known = current_findings(connection, patient, TARGET)
        if site not in known:
            stored = listing(known) or "none"
            say(f"Note: {site!r} is not among the patient's stored targets ({stored}).")


def _work(run: "Run", paths: list[Path], jobs: int, cluster: str | None, dry: bool) -> str | None:
    """Do the run, and say why it ended early if it did."""
    # SLURM and service managers stop a job with SIGTERM.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        job = run.backfill.job(dry=dry)
        with closing(_workers(job, paths, jobs, cluster)) as workers, closing(Meter()) as meter:
            try:
                run.work(workers, meter.stage)
            except (ClusterError, StoreError) as error:
                return f"Error: {error}"
    except KeyboardInterrupt:
        return "Stopped. What was stored is kept; run the same command again to go on."
    finally:
        signal.signal(signal.SIGTERM, usual)
    return None


def _workers(job: "Job", paths: list[Path], jobs: int, cluster: str | None) -> "Workers":
    if cluster:
        from monitor.service.backfill.cluster import Cluster

        return Cluster(job, cluster, paths, say)
    if jobs > 1:
        from monitor.service.backfill.processes import Processes

        return Processes(job, jobs)
    from monitor.service.backfill.workers import Workers

    return Workers(job)


def _report(
    patient: str, results: list["FileResult"], outcomes: Counter[str], as_json: bool, dry: bool
) -> None:
    for note, count in Counter(note for result in results for note in result.notes).items():
        say(f"Note, for {counted(count, 'file')}: {note}.")
    for flag, count in Counter(f for result in results for f in result.flags.elements()).items():
        say(f"Flag {flag}, on {counted(count, 'block')}: {FLAG_MEANINGS[Flag(flag)]}.")
    for result in results:
        if result.outcome == "refused":
            say(f"Error: {result.reason}")
    totals = {fate: sum(result.blocks[fate] for result in results) for fate in _FATES}
    if as_json:
        files = [vars(r) | {"blocks": {fate: r.blocks[fate] for fate in _FATES}} for r in results]
        show_json({"patient": patient, "blocks": totals, "outcomes": outcomes, "files": files})
        return
    rows = [(_words(r.outcome), r.blocks.total() or "", r.file, _cause(r)) for r in results]
    show_table(("Outcome", "Blocks", "File", "Reason"), rows)
    show(f"Files: {listing(f'{n} {_words(outcome)}' for outcome, n in sorted(outcomes.items()))}.")
    blocks = listing(f"{count} {fate}" for fate, count in totals.items())
    show("This was a dry run: nothing was stored." if dry else f"Blocks: {blocks}.")


def _words(outcome: str) -> str:
    return outcome.replace("_", " ")


def _cause(result: "FileResult") -> str:
    """Give the first sentence of a reason, without the file's name. The remedy is on stderr."""
    name = Path(result.file).name
    return (result.reason or "").split(f"{name}: ", 1)[-1].split(". ")[0].rstrip(".")
