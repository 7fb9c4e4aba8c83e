"""Score the forecasts on simulated patients: `python -m benchmarks.forecasts [PART [PATIENTS]]`.

The parts are `signal`, `null` and `changes`. The method was developed on seeds below these.
"""

import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.patients import START, Life, live
from monitor.core.diary import Diary
from monitor.core.settings.model import Model
from monitor.forecast.evaluation import Evaluation, evaluate
from monitor.forecast.replay import replay
from monitor.service.forecasting import one_thread
from monitor.service.models import load_model

FIRST_SEED = 5000
MODELS = "seizure-hourly", "seizure-daily", "migraine-daily"
_STEP_DAY, _SIGNAL_SD = 5, 0.02


def _true_scores(life: Life, found: Evaluation) -> tuple[float, float]:
    trials = found.trials
    risk = life.risk[np.round(trials.starts - START.timestamp() / 3600).astype(int)]
    own, usual = (np.mean((trials.attack - each) ** 2) for each in (risk, trials.reference))
    return roc_auc_score(trials.attack, risk), 1 - own / usual


def signal(patients: int = 40) -> bool:
    """Compare the hourly model with the true risk, which no forecast from the past can know."""
    print("| Blocks | AUC | True | Share above 0.5 | Skill | True | Share | Probing helps |")
    model, passed = load_model(MODELS[0]), []
    for minutes in (10, 60):
        rows = []
        for seed in range(FIRST_SEED, FIRST_SEED + patients):
            life = live(seed, every_minutes=minutes)
            found = evaluate(life.record, model, life.end)
            own = found.scores.auc.value, found.scores.brier_skill.value
            rows.append([*own, *_true_scores(life, found), found.probing and found.probing.helps])
        auc, skill, true_auc, true_skill, helps = np.array(rows, float).mean(axis=0)
        shares = (auc - 0.5) / (true_auc - 0.5), skill / true_skill
        print(
            f"| Every {minutes} min | {auc:.3f} | {true_auc:.3f} | {shares[0]:.1%} "
            f"| {skill:.4f} | {true_skill:.4f} | {shares[1]:.1%} | {helps:.0%} |",
            flush=True,
        )
        passed.append(shares[0] >= 0.9 and shares[1] >= 0.6)
    return passed[0]


def null(patients: int = 60) -> bool:
    """Attacks ignore the features. In clusters, the diary alone can still forecast them."""
    print("| Model | Attacks | Mean skill | Worst | Below -0.005 | p < 0.05 | Probing p < 0.05 |")
    passed = True
    for name, clustered in [*((name, False) for name in MODELS), (MODELS[0], True)]:
        model, rows = load_model(name), []
        for seed in range(FIRST_SEED, FIRST_SEED + patients):
            life = live(seed, related=False, clustered=clustered, every_minutes=60)
            found = evaluate(life.record, model, life.end)
            chances = found.p_value, found.probing and found.probing.p_value
            rows.append([found.scores.brier_skill.value, *chances])
        skill, chance, probing = np.array(rows, float).T
        shares = np.mean([skill < -0.005, chance < 0.05, probing < 0.05], axis=1)
        print(
            f"| `{name}` | {'In clusters' if clustered else 'At random'} | {skill.mean():.4f} "
            f"| {skill.min():.4f} | {' | '.join(f'{share:.0%}' for share in shares)} |",
            flush=True,
        )
        passed &= bool(skill.mean() >= -0.005 and shares[2] <= 0.1)
    return passed


def _notice_days(life: Life, model: Model, step: float = 0) -> list[float]:
    values = life.record.values
    is_late = values["hours"] > START.timestamp() / 3600 + 24 * _STEP_DAY
    moved = values["value"] + step * _SIGNAL_SD * (is_late & (values["feature"] == "rpci"))
    record = replace(life.record, diary=Diary(), values=values.assign(value=moved))
    found = [n for n in replay(record, model, life.end).notices if n.kind == "baseline.changed"]
    return [(notice.time - START) / timedelta(days=1) for notice in found]


def changes(patients: int = 200) -> bool:
    """Count change notices without a diary: where nothing changes, and after a step on day 5."""
    model, passed = load_model(MODELS[0]), True
    seeds = range(FIRST_SEED, FIRST_SEED + patients)
    print("| Setting | False notices a month: days 4 to 7 | Days 4 to 30 | Told within 2 days |")
    for setting in (model.change.false_per_month, 2.0):
        change = model.change.model_copy(update={"false_per_month": setting})
        plan = model.model_copy(update={"change": change})
        days = np.concatenate([_notice_days(live(seed, 30), plan) for seed in seeds])
        rates = [30 * np.sum(days <= last) / patients / (last - 3) for last in (7, 30)]
        told = {
            step: np.mean(
                [
                    any(day > _STEP_DAY for day in _notice_days(live(s, _STEP_DAY + 2), plan, step))
                    for s in seeds
                ]
            )
            for step in (3, 6)
        }
        steps = ", ".join(f"{share:.0%} of steps of {step} SD" for step, share in told.items())
        print(f"| {setting:g} | {rates[0]:.2f} | {rates[1]:.2f} | {steps} |", flush=True)
        passed &= bool(max(rates) <= setting)
    return passed


def main(part: str = "", *patients: str) -> int:
    parts = {"signal": signal, "null": null, "changes": changes}
    with one_thread():
        passed = [parts[name](*map(int, patients)) for name in ([part] if part else parts)]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
