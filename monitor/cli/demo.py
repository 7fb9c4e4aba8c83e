"""`excitability demo`."""

import math
import sys
from dataclasses import asdict
from datetime import timedelta
from functools import partial
from itertools import dropwhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from monitor.cli.forecast import show_windows
from monitor.cli.options import AsJson, Home, open_store, option
from monitor.cli.output import say, show, show_json, show_table
from monitor.cli.progress import with_progress
from monitor.cli.webhooks import as_documents, show_undelivered
from monitor.core.measurement import CORE_FEATURES
from monitor.core.text import counted

if TYPE_CHECKING:
    from monitor.alerts.endpoints import Endpoint
    from monitor.service.forecasting import Outlook
    from monitor.store.database import Store

_BARS = "▁▂▃▄▅▆▇█"


class _Score(NamedTuple):
    """From the first forecast with a probability."""

    n_attacks: int
    n_attacks_in_windows: int
    time_in_warning: float


def demo(
    context: typer.Context,
    days: Annotated[
        int, typer.Option(min=1, max=365, metavar="N", help="Days to simulate before today.")
    ] = 42,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="Another seed gives another patient.")
    ] = 0,
    webhook: Annotated[str | None, option("--webhook", "URL", "Send the alerts here.")] = None,
    secret: Annotated[
        str | None,
        option("--secret", "SECRET", "Sign them with this, from `excitability webhooks secret`."),
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Take a simulated patient through the whole pipeline.

    The patient is stored as `demo`, in place of any earlier demo.
    """
    from monitor.core import clock
    from monitor.service.demo import EVERY_HOURS, MODEL, PATIENT, PULSES, run_demo
    from monitor.service.webhooks.demo import demo_endpoint

    endpoint = demo_endpoint(webhook, secret)
    store = open_store(context, home, create=True)
    probing = f"{PULSES} pulses every {EVERY_HOURS} hours"
    say(f"Simulating patient 'demo' for {counted(days, 'day')}: {probing}.")
    progress = partial(with_progress, description="Probing and measuring")
    outlook = run_demo(store, days, seed, clock.now(), progress)
    figure, report = _write_files(store, outlook)
    score = _score(outlook)
    if not as_json:
        _show_outlook(outlook, score)
        where = f' --home "{store.path.parent}"' if home or context.obj else ""
        show(f"\nFigure: {figure}\nReport: {report}")
        show(f"Alerts: excitability export alerts --patient demo{where}")
        show(f"Dashboard: excitability serve{where}", flush=True)
    delivery = _send_alerts(store, endpoint, as_json) if endpoint else None
    if as_json:
        show_json(
            {
                "patient": PATIENT.id,
                "simulated": True,
                "model": MODEL,
                "windows": [asdict(window) for window in outlook.windows],
                "score": score and score._asdict(),
                "figure": str(figure),
                "report": str(report),
                "webhook": delivery,
            }
        )
    if delivery and delivery["messages"]:
        raise typer.Exit(1)


def _write_files(store: "Store", outlook: "Outlook") -> tuple[Path, Path]:
    from monitor.core import clock
    from monitor.plots.timeline import timeline
    from monitor.service.demo import MODEL, PATIENT
    from monitor.web.report import write_report

    figure, report = store.path.with_name("demo.png"), store.path.with_name("demo.html")
    title = f"Simulated patient: features, {MODEL} forecast and attacks"
    drawn = timeline(title, outlook.values, outlook.forecasts, outlook.diary.attacks, PATIENT.zone)
    drawn.savefig(figure, dpi=110)
    write_report(store, PATIENT, clock.now(), report)
    return figure, report


def _send_alerts(store: "Store", endpoint: "Endpoint", as_json: bool) -> dict[str, Any]:
    """Send them all, and give the number that arrived and the messages that did not."""
    from monitor.core.clock import Clock
    from monitor.service.demo import PATIENT
    from monitor.service.webhooks.demo import send_stored

    say("Sending the alerts to the webhook.")
    n_delivered, left = send_stored(store, PATIENT, endpoint, Clock())
    if not n_delivered and not left:
        say("There was no alert to send. Try more --days.")
    elif not as_json:
        show(f"Delivered {n_delivered} of {counted(n_delivered + len(left), 'alert')}.")
        show_undelivered(left)
    if left:
        say(
            f"Error: {counted(len(left), 'alert')} not delivered: {left[-1].error}. Check the "
            "consumer, --webhook and --secret, and run the demo again."
        )
    return {"n_delivered": n_delivered, "messages": as_documents(left)}


def _show_outlook(outlook: "Outlook", score: _Score | None) -> None:
    from monitor.service.demo import PATIENT

    show()
    _show_days(outlook)
    show()
    show_windows(outlook, PATIENT.zone)
    show()
    if score:
        show(
            f"Once forecasts began, {score.n_attacks_in_windows} of "
            f"{counted(score.n_attacks, 'attack')} fell in risk windows, which took "
            f"{100 * score.time_in_warning:.0f} % of the time."
        )
    else:
        show("There were too few days or attacks to learn from. Try more --days.")
    show("The patient is simulated, and built so that the features follow the risk.")
    show("Nobody has shown that they do in real patients.")


def _show_days(outlook: "Outlook") -> None:
    """Print the features, warnings and attacks, with a character for each day."""
    from monitor.core.forecast import State

    span = outlook.diary.spans[0]
    n_days = math.ceil((span.end - span.start) / timedelta(days=1))  # The last is today so far.
    days = [span.start.date() + timedelta(days=day) for day in range(n_days)]
    bars = _BARS if "utf" in (sys.stdout.encoding or "").lower() else "12345678"
    rows = []
    for name, label in CORE_FEATURES.items():
        values = outlook.values[outlook.values["feature"] == name]
        means = values.groupby(values["end"].dt.date)["value"].mean()
        levels = ((means - means.min()) / (means.max() - means.min() or 1) * 7).round()
        line = "".join(bars[int(levels[day])] if day in levels else " " for day in days)
        rows.append((label, line, f"{means.min():.2f} to {means.max():.2f}"))
    states = {
        day: {each.state for each in outlook.forecasts if each.time.date() == day} for day in days
    }
    marks = (
        "!" if State.RAISED in seen else "." if State.NOT_RAISED in seen else "?"
        for seen in states.values()
    )
    rows.append(("Risk", "".join(marks), "! raised, ? no forecast"))
    counts = [
        sum(attack.earliest.date() == day for attack in outlook.diary.attacks) for day in days
    ]
    line = "".join("." if not count else str(count) if count < 10 else "+" for count in counts)
    rows.append(("Attacks", line, f"{sum(counts)} in all"))
    show_table(("Daily means", f"{days[0]} to {days[-1]}", ""), rows)


def _score(outlook: "Outlook") -> _Score | None:
    from monitor.core.forecast import State

    last = outlook.diary.spans[0].end
    # Hours without a forecast count too: an attack in one of them came unwarned.
    since = dropwhile(lambda each: each.probability is None, outlook.forecasts)
    made = [each for each in since if each.end <= last]
    if not made:
        return None
    onsets = [attack.earliest for attack in outlook.diary.attacks]
    states = [each.state for each in made for onset in onsets if each.time <= onset < each.end]
    share = sum(each.state is State.RAISED for each in made) / len(made)
    return _Score(len(states), states.count(State.RAISED), share)
