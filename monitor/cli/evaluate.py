"""`excitability evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from monitor.cli.forecast import note_untimed
from monitor.cli.options import AsJson, Home, ModelName, PatientId, option, patient_and_model
from monitor.cli.output import as_text, local, percent, say, show, show_json, show_table
from monitor.core.errors import InputError
from monitor.core.text import counted

if TYPE_CHECKING:
    from monitor.forecast.evaluation import Evaluation
    from monitor.forecast.scores import Estimate, Scored, Scores

_HEADER = "time,probability"
_ROWS = {
    "auc": ("AUC", ".2f"),
    "brier_skill": ("Brier skill over the usual rate", ".3f"),
    "sensitivity": ("Attacks in a warning", ".0%"),
    "time_in_warning": ("Time in warning", ".0%"),
    "warnings_per_week": ("Warnings a week", ".1f"),
    "lead_time_hours": ("Median lead time, hours", ".0f"),
}


def evaluate(
    context: typer.Context,
    patient: PatientId,
    model: ModelName,
    forecasts: Annotated[
        Path | None, option("--forecasts", "FILE", "Write each scored forecast here, as CSV.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Score the forecasts that a patient's record would have given.

    The record is replayed from its start. Nothing is stored.
    """
    from monitor.core import clock
    from monitor.forecast.evaluation import LEARNING_DAYS
    from monitor.service.evaluation import evaluate_patient
    from monitor.store.diaries import load_diary

    store, person, plan = patient_and_model(context, home, patient, model)
    if forecasts:
        _require_free(forecasts)
    found = evaluate_patient(store, person, plan, clock.now())
    with store.reading() as connection:
        note_untimed(load_diary(connection, person), plan)
    if forecasts:
        _write(forecasts, found.trials)
    if found.too_short:
        say(
            f"Note: the diary's first {LEARNING_DAYS} days, or the first half of a shorter one, "
            "are for learning and are not scored. `excitability diary list` shows what it covers."
        )
    if as_json:
        head = {"patient": person.id, "simulated": person.simulated, "model": plan.name}
        show_json(head | _document(found))
        return
    show(f"Patient {person.id}{' (simulated)' * person.simulated}, {plan.name}")
    if not found.too_short:
        _show(found, "hour" if plan.horizon == "hour" else "day", person.zone)
    show(found.verdict)


def _require_free(path: Path) -> None:
    """A diary or a recording may be a CSV file too, and a slip must not replace it."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--forecasts {path}: name a file in a folder that exists.")
    if path.is_file():
        with path.open("rb") as file:
            if file.readline(100).strip() not in (b"", _HEADER.encode()):
                raise InputError(
                    f"{path}: it exists, and holds no forecasts. Give another --forecasts."
                )


def _write(path: Path, trials: "Scored") -> None:
    from monitor.forecast.hours import to_moment

    rows = zip(trials.starts.tolist(), trials.probability.tolist(), strict=True)
    lines = [f"{as_text(to_moment(hours))},{probability:.9f}\n" for hours, probability in rows]
    try:
        path.write_text("".join([f"{_HEADER}\n", *lines]), encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give --forecasts another file.") from error
    say(f"Wrote {counted(len(lines), 'forecast')} to {path}.")


def _document(found: "Evaluation") -> dict[str, Any]:
    from monitor.forecast.hours import to_moment

    trials, probing = found.trials, found.probing
    return {
        "start": to_moment(trials.starts[0]) if len(trials.starts) else None,
        "end": to_moment(trials.ends[-1]) if len(trials.ends) else None,
        "n_days": round(trials.n_days, 2),
        "n_horizons": len(trials.starts),
        "n_attacks": trials.n_attacks,
        "n_withheld": int((~trials.has_forecast).sum()),
        "too_short": found.too_short,
        **_figures(found.scores._asdict()),
        "p_value": found.p_value,
        "lead": {"n_attacks": trials.n_lead_attacks} | _figures(found.lead._asdict()),
        "clustered": {"n_attacks": trials.n_attacks - trials.n_lead_attacks}
        | _figures(found.clustered._asdict()),
        "calibration": [
            {"n_horizons": band.horizons, "forecast": band.forecast}
            | _figures({"observed": band.observed})
            for band in found.calibration
        ],
        "probing": probing
        and {
            "helps": probing.helps,
            **_figures({"skill_gain": probing.skill_gain}),
            "p_value": probing.p_value,
            "without": _figures(probing.without._asdict()),
        },
        "verdict": found.verdict,
    }


def _figures(estimates: "dict[str, Estimate]") -> dict[str, Any]:
    intervals = {
        name: None if e.value is None else [e.low, e.high] for name, e in estimates.items()
    }
    return {name: each.value for name, each in estimates.items()} | {"intervals": intervals}


def _show(found: "Evaluation", horizon: str, zone: ZoneInfo) -> None:
    from monitor.forecast.hours import to_moment

    trials = found.trials
    first, last = (local(to_moment(hours), zone) for hours in (trials.starts[0], trials.ends[-1]))
    hits, n_lead = trials.n_attacks, trials.n_lead_attacks
    show(f"{first} to {last}: {counted(len(trials.starts), horizon)} scored, {hits} with an attack")
    show()
    columns: dict[str, Scores] = {
        "All (95 % interval)": found.scores,
        f"Lead attacks: {n_lead}": found.lead,
        f"In a cluster: {hits - n_lead}": found.clustered,
    }
    if found.probing:
        columns["Without probing"] = found.probing.without
    rows = [
        (label, *(_interval(getattr(scores, name), style) for scores in columns.values()))
        for name, (label, style) in _ROWS.items()
    ]
    show_table(("", *columns), rows)
    show()
    bands = [
        (percent(band.forecast), _interval(band.observed, ".1%"), band.horizons)
        for band in found.calibration
    ]
    show_table(("Forecast", "An attack came in", f"{horizon.capitalize()}s"), bands)
    show()
    show(f"Against this diary shifted by whole days: p = {found.p_value:.3f}.")
    if probing := found.probing:
        gain = _interval(probing.skill_gain, "+.3f")
        show(f"Probing changes the skill by {gain}: p = {probing.p_value:.3f}.")
    if withheld := int((~trials.has_forecast).sum()):
        show(f"For {counted(withheld, horizon)}, no probability would have been shown.")
    show(f"This takes each attack as logged by the end of its {horizon}. Later entries do worse.")
    show()


def _interval(estimate: "Estimate", style: str) -> str:
    if estimate.value is None:
        return "-"
    value, low, high = (format(each, style) for each in estimate)
    return f"{value} ({low.rstrip('%')} to {high.rstrip('%')})".replace("%", " %")
