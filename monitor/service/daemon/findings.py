"""What a bed's blocks rest on: the patient's motor threshold, target and trigger delay."""

import math
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from monitor.core.errors import Cause, InputError, Stop
from monitor.core.settings.loading import digest
from monitor.core.targets import TARGET
from monitor.core.text import listing
from monitor.probing.phase.trigger import LONGEST_FORECAST_S
from monitor.service.daemon.control import THRESHOLD_SEARCH
from monitor.service.daemon.site import BedPlan
from monitor.store.care.restoring import last_gap
from monitor.store.journal import add_audit, failed_since
from monitor.store.patients import ensure_patient, require_patient
from monitor.store.profile import (
    LATENCY,
    THRESHOLD,
    Finding,
    add_finding,
    current_findings,
    findings,
)

_CLOCK_ERROR = timedelta(minutes=5)


def threshold_site(plan: BedPlan) -> str:
    """Give where the coil is when the threshold is found, or say why this bed has none."""
    schedule = plan.sequence.schedule
    if schedule.stimulus.kind != "magnetic":
        raise InputError(
            f"The bed of {plan.patient.id} has the schedule {schedule.name}, which gives no TMS. "
            "A motor threshold is a percent of one TMS machine's output."
        )
    if not plan.threshold_site:
        raise InputError("Name the motor hotspot in the bed's dose.threshold_site.")
    return plan.threshold_site


def new_threshold(plan: BedPlan, time: datetime, percent: int, **how: Any) -> Finding:
    data = {"percent": percent, "machine": plan.machine, "direction": _direction(plan)} | how
    return Finding(THRESHOLD, threshold_site(plan), time, data)


def _direction(plan: BedPlan) -> str:
    """Give the current's direction in a search. Thresholds differ much between the two."""
    return next(iter(plan.sequence.schedule.dose.polarities), "")


def record_threshold(
    connection: sa.Connection, plan: BedPlan, finding: Finding, now: datetime
) -> bool:
    """Store one that an operator gives. Tell whether the patient is new."""
    is_new, data = ensure_patient(connection, plan.patient, now), finding.data
    patient = require_patient(connection, plan.patient.id)
    add_finding(connection, patient, finding)
    detail = f"{data['percent']} % at {finding.name}, found on {dated(finding, plan)}."
    add_audit(connection, patient, now, "threshold set", detail, data["operator"])
    return is_new


def valid_threshold(connection: sa.Connection, plan: BedPlan, now: datetime) -> Finding:
    site, stored = threshold_site(plan), findings(connection, plan.patient, THRESHOLD)
    remedy = "Run `excitability threshold search`, or record one with `threshold set`."
    own = [each for each in stored if (each.name, each.data["machine"]) == (site, plan.machine)]
    if not own:
        others = dict.fromkeys(f"at {each.name} on {each.data['machine']}" for each in stored)
        raise Stop(
            Cause.LIMIT,
            f"{plan.patient.id} has no motor threshold at {site} on {plan.machine}"
            f"{f', only {listing(others)}' * bool(others)}. {remedy}",
        )
    days, found = plan.sequence.schedule.dose.threshold_days, own[-1]
    if not -_CLOCK_ERROR <= now - found.time <= timedelta(days):
        why = (
            f"dose.threshold_days allows {days:g}" if found.time < now else "that is in the future"
        )
        raise Stop(
            Cause.LIMIT, f"The motor threshold is of {dated(found, plan)}, and {why}. {remedy}"
        )
    doubts = {
        "it was found with another direction of the current": found.data["direction"]
        != _direction(plan),
        # Either may have replaced it by a lower one.
        "a later search ended without a threshold": failed_since(
            connection, plan.patient, THRESHOLD_SEARCH, found.time
        ),
        "the store was restored since, and may lack a later one": (
            last_gap(connection) or found.time
        )
        > found.time,
    }
    for doubt in (doubt for doubt, holds in doubts.items() if holds):
        raise Stop(
            Cause.LIMIT, f"The motor threshold of {dated(found, plan)} is void: {doubt}. {remedy}"
        )
    return found


def valid_target(connection: sa.Connection, plan: BedPlan, name: str) -> Finding:
    stored = current_findings(connection, plan.patient, TARGET)
    if name not in stored:
        raise Stop(
            Cause.LIMIT,
            f"stimulus.site is {name!r}, but the stored targets of {plan.patient.id} are: "
            f"{listing(stored) or 'none'}. `excitability targets --patient` stores them.",
        )
    return stored[name]


def latency_name(plan: BedPlan) -> str:
    """Name the settings that a delay depends on, so that changing one calls for a new test."""
    ignored = {"port", "unlock_code", "sham_coil"}
    stimulator = plan.options.model_dump(mode="json", exclude=ignored) if plan.options else {}
    amplifier = plan.table.amplifier.model_dump(mode="json", exclude={"labels", "unit", "gain"})
    if plan.table.mode == "simulated":  # Its stream has a new name at each start.
        del amplifier["stream"]
    return digest([stimulator, amplifier])


def valid_latency(connection: sa.Connection, plan: BedPlan, sfreq: float | None = None) -> Finding:
    found = current_findings(connection, plan.patient, LATENCY).get(latency_name(plan))
    if not found or not math.isclose(found.data["sfreq"], sfreq or found.data["sfreq"]):
        raise Stop(
            Cause.LIMIT,
            "A pulse cannot be aimed at a phase until the delay of this stimulator and stream"
            f"{f' at {sfreq:g} Hz' if sfreq else ''} is known. Run `excitability latency`.",
        )
    return found


def delay_refusal(delay_s: float) -> str | None:
    """Say why no pulse can be aimed over this delay, if that is so."""
    if delay_s <= LONGEST_FORECAST_S:
        return None
    return (
        f"A pulse lands {1e3 * delay_s:.0f} ms after its command, and no phase is forecast beyond "
        f"{1e3 * LONGEST_FORECAST_S:.0f} ms. Use a faster amplifier, or fire by a trigger box."
    )


def dated(finding: Finding, plan: BedPlan) -> str:
    return f"{finding.time.astimezone(plan.patient.zone):%Y-%m-%d %H:%M}"
