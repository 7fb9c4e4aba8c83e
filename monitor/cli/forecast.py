"""`excitability forecast`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from monitor.cli.options import AsJson, Home, ModelName, PatientId, patient_and_model
from monitor.cli.output import local, percent, say, show, show_json, show_table
from monitor.core.text import counted

if TYPE_CHECKING:
    from monitor.core.diary import Diary
    from monitor.core.settings.model import Model
    from monitor.service.forecasting import Outlook


def forecast(
    context: typer.Context,
    patient: PatientId,
    model: ModelName,
    afresh: Annotated[
        bool,
        typer.Option(
            "--afresh", help="Replay the whole record as a new track; the old one is kept."
        ),
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Print a patient's risk now, and the risk windows so far.

    The forecasts that are due are issued and stored first.
    """
    from monitor.core import clock
    from monitor.core.forecast import STATE_WORDS, State
    from monitor.service.forecasting import look_back, update_forecasts

    store, person, plan = patient_and_model(context, home, patient, model)
    update = update_forecasts(store, person, plan, clock.now(), afresh=afresh)
    now, outlook = update.current, look_back(store, person, update.track)
    needs = (
        f"it needs a diary with {plan.learning.min_attacks} attacks"
        f"{' (with their times)' if plan.horizon == 'hour' else ' and as many days without one,'}"
        f" over {plan.learning.min_days:g} days"
    )
    stale = "the recordings or the diary are out of date"
    reason = {State.NO_DATA: stale, State.LEARNING: needs}.get(now.state)
    if update.has_late_data:
        say("Note: older data came in late. Issued forecasts stand; --afresh replays them all.")
    note_untimed(outlook.diary, plan)
    if update.n_new_alerts:
        say(f"Recorded {counted(update.n_new_alerts, 'new alert')}.")
    if as_json:
        head = {"patient": person.id, "simulated": person.simulated, "model": plan.name}
        windows = [asdict(window) for window in outlook.windows]
        named = {
            "drivers": [each._asdict() for each in now.drivers],
            "levels": [each._asdict() for each in now.levels],
        }
        why = {"reason": reason, "held_back": now.is_held_back(plan.warning)}
        show_json(head | vars(now) | named | why | {"windows": windows})
        return
    show(f"Patient {person.id}{' (simulated)' * person.simulated}, {plan.name}")
    show(f"{local(now.time, person.zone)} to {local(now.end, person.zone)}")
    if reason:
        show(f"{STATE_WORDS[now.state].capitalize()}: {reason}. This does not mean low risk.")
    else:
        show(
            f"Risk is {STATE_WORDS[now.state]}: {percent(now.probability)}, against a usual "
            f"{percent(now.base_rate)}. Based on: {now.basis}."
        )
    if now.state is State.NO_DATA:
        show(_record_ends(outlook, person.zone))
    if now.is_held_back(plan.warning):
        show("That is well above usual. The budget for time in warning keeps the window shut.")
    ends = [each[1] for each in (*outlook.diary.attacks, *outlook.diary.spans)]
    if "diary" in (now.basis or "") and (silent := (now.time - max(ends)).days) >= 7:
        show(f"The diary has been silent for {silent} days, which is taken to mean no attacks.")
    if now.drivers:
        show()
        show_table(
            ("What moved it", "Odds"), [(d.name, f"x {d.odds_ratio:.2f}") for d in now.drivers]
        )
    if now.levels:
        show()
        rows = [
            (
                each.feature,
                each.series,
                f"{each.value:.3g}",
                f"{each.sd:.2g}",
                f"{each.trend_per_day:+.2g}",
            )
            for each in now.levels
        ]
        show_table(("Feature", "Series", "Level", "SD", "Last 24 h"), rows)
    show()
    if any(each.probability is not None for each in outlook.forecasts):
        show_windows(outlook, person.zone)
    else:
        show("No forecast has had a probability yet, so no risk window could open.")
        if now.state is not State.LEARNING:
            show(f"To learn, {needs}.")
    if outlook.windows or not reason:
        say("`excitability evaluate` tells whether such forecasts have worked for this patient.")


def _record_ends(outlook: "Outlook", zone: ZoneInfo) -> str:
    diary, values = outlook.diary, outlook.values
    ends = [each[1] for each in (*diary.attacks, *diary.spans)]
    words = f"The diary ends at {local(max(ends), zone)}" if ends else "There is no diary"
    if values.empty:
        return f"{words}, and there is no usable feature."
    return f"{words}, and the newest usable feature is of {local(values['end'].max(), zone)}."


def note_untimed(diary: "Diary", model: "Model") -> None:
    untimed = sum(attack.earliest < attack.latest for attack in diary.attacks)
    if model.horizon == "hour" and untimed > len(diary.attacks) / 10:
        say(
            f"Note: {untimed} of {len(diary.attacks)} attacks have no time and are left out, "
            "so hourly probabilities are too low. Use a daily model."
        )


def show_windows(outlook: "Outlook", zone: ZoneInfo) -> None:
    """Print the risk windows, with the attacks that certainly began in each."""
    attacks = outlook.diary.attacks
    rows = [
        (
            local(window.start, zone),
            local(window.end, zone),
            percent(window.peak),
            sum(
                window.start <= a.earliest < window.end and a.latest <= window.end for a in attacks
            ),
        )
        for window in outlook.windows
    ]
    show_table(
        ("Risk window from", "to", "Peak", "Attacks") if rows else ("No risk windows.",), rows
    )
