"""`excitability demo`."""

import sys
from datetime import timedelta
from functools import partial
from itertools import dropwhile
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli.forecast import show_windows
from monitor.cli.options import Home, open_store, option
from monitor.cli.output import say, show, show_table
from monitor.cli.progress import with_progress
from monitor.cli.webhooks import send_history
from monitor.core.measurement import CORE_FEATURES
from monitor.core.text import counted

if TYPE_CHECKING:
    from monitor.service.forecasting import Outlook

_BARS = "▁▂▃▄▅▆▇█"


def demo(
    context: typer.Context,
    days: Annotated[int, typer.Option(min=1, max=365, metavar="N", help="Days to simulate.")] = 42,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Another seed, another life.")] = 0,
    webhook: Annotated[str | None, option("--webhook", "URL", "Send the alerts here.")] = None,
    secret: Annotated[
        str | None, option("--secret", "S", "Signs them. `excitability webhooks secret` makes one.")
    ] = None,
    home: Home = None,
) -> None:
    """Take a simulated patient, `demo`, through the whole pipeline."""
    from monitor.core import clock
    from monitor.plots.timeline import timeline
    from monitor.service.demo import EVERY_HOURS, MODEL, PATIENT, PULSES, run_demo
    from monitor.service.webhooks.by_hand import demo_endpoint
    from monitor.web.report import write_report

    endpoint = demo_endpoint(webhook, secret)
    store = open_store(context, home, create=True)
    say(f"Simulating patient 'demo' for {days} days: {PULSES} pulses every {EVERY_HOURS} hours.")
    progress = partial(with_progress, description="Probing and measuring")
    outlook = run_demo(store, days, seed, clock.now(), progress)
    show()
    _show_days(outlook)
    show()
    show_windows(outlook, PATIENT.zone)
    show()
    _show_score(outlook)
    show("The patient is simulated, and built so that the features follow the risk.")
    show("Nobody has shown that they do in real patients.")
    path = store.path.with_name("demo.png")
    title = f"Simulated patient: features, {MODEL} forecast and attacks"
    attacks = outlook.diary.attacks
    timeline(title, outlook.values, outlook.forecasts, attacks, PATIENT.zone).savefig(path, dpi=110)
    where = f' --home "{store.path.parent}"' if home or context.obj else ""
    report = path.with_suffix(".html")
    write_report(store, PATIENT, clock.now(), report)
    show(f"\nFigure: {path}\nAlerts: excitability export alerts --patient demo{where}")
    show(f"Dashboard: excitability serve{where}\nReport: {report}")
    if endpoint and not send_history(store, PATIENT, endpoint):
        raise typer.Exit(1)


def _show_days(outlook: "Outlook") -> None:
    """Print the features, warnings and attacks, with a character for each day."""
    from monitor.core.forecast import State

    span = outlook.diary.spans[0]
    days = [
        (span.start + timedelta(days=day)).date() for day in range((span.end - span.start).days)
    ]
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


def _show_score(outlook: "Outlook") -> None:
    from monitor.core.forecast import State

    last = outlook.diary.spans[0].end
    # Hours without a forecast count too: an attack in one of them came unwarned.
    since = dropwhile(lambda each: each.probability is None, outlook.forecasts)
    made = [each for each in since if each.end <= last]
    if not made:
        show("There were too few days or attacks to learn from. Try more --days.")
        return
    onsets = [attack.earliest for attack in outlook.diary.attacks]
    states = [each.state for each in made for onset in onsets if each.time <= onset < each.end]
    share = sum(each.state is State.RAISED for each in made) / len(made)
    show(
        f"Once forecasts began, {states.count(State.RAISED)} of {counted(len(states), 'attack')} "
        f"fell in risk windows, which took {100 * share:.0f} % of the time."
    )
