"""What one arming gives: the bed's schedule, with all that is left open until then filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa

from monitor.core.clock import Clock
from monitor.core.errors import Cause, InputError, Stop
from monitor.core.rhythm import laplacian_weights
from monitor.core.settings.phase import Phasing
from monitor.core.targets import TARGET
from monitor.probing.delivery import Delivery
from monitor.probing.feed import Feed
from monitor.probing.phase.trigger import Rhythm, Trigger
from monitor.probing.safety import Gate
from monitor.probing.sequence import Sequence
from monitor.recordings.channels import clean_name
from monitor.service.calibration import load_estimator
from monitor.service.daemon import findings
from monitor.service.daemon.site import BedPlan, dose_problems
from monitor.store.care.restoring import last_gap
from monitor.store.profile import THRESHOLD, Finding


@dataclass(frozen=True)
class Hands:
    """What a block is given with."""

    block: int
    seed: int
    delivery: Delivery
    gate: Gate
    device: Any  # Only handed on: this layer may not import what fires a stimulator.
    tell: Callable[[str], None]


class Order:
    """The schedule's own blocks. Making one raises `Stop` or `InputError` if they can't be given.

    Attributes
    ----------
    plan : BedPlan
        With the doses that are really given, which have been checked against the limits.
    steps : list of str
        What the operator confirms before arming, besides what the stimulator needs.
    """

    def __init__(self, plan: BedPlan, connection: sa.Connection, now: datetime) -> None:
        self._bed = plan
        self._rhythm: Rhythm | None = None
        self._basis = self._look_up(connection, now)
        self.plan, self.steps = plan, list[str]()
        schedule = plan.sequence.schedule
        if target := self._basis.get(TARGET):
            place = ", ".join(f"{mm:.0f}" for mm in target.data["coordinates_mm"])
            what = "coil" if schedule.stimulus.kind == "magnetic" else "stimulus"
            self.steps.append(
                f"the {what} is at the target {target.name!r}: ({place}) mm in "
                f"{target.data['space']} space"
            )
        if threshold := self._basis.get(THRESHOLD):
            percent = threshold.data["percent"]
            self.plan = replace(plan, sequence=Sequence.of(schedule, percent))
            shares = ", ".join(f"{share:g}" for share in schedule.dose.threshold_percent)
            levels = ", ".join(f"{each:g}" for each in schedule.dose.outputs(percent))
            self.steps.append(
                f"{levels} % of the stimulator's output is right: {shares} % of the motor "
                f"threshold of {percent} %, found at {threshold.name} on "
                f"{findings.dated(threshold, plan)} with the coil that is in use now"
            )
        self._adapt(connection)
        if plan.options and (gap := last_gap(connection)) and now < gap + timedelta(days=1):
            self.steps.append(
                "this keeps the patient within limits.max_pulses_per_24h by your own count, and "
                "the diary lacks no recent attack, as the store was restored without its ledger in "
                "the last 24 hours"
            )
        if (device := self.plan.stimulator(Clock())) and (
            found := dose_problems(self.plan, device)
        ):
            dose = self.plan.sequence.describe()
            raise Stop(Cause.LIMIT, f"The dose ({dose}) was refused: {'; '.join(found)}.")

    @property
    def n_needed(self) -> int:
        """Count the pulses that the day's limit must have room for."""
        return self.plan.sequence.n_pulses

    @property
    def rests_on_findings(self) -> bool:
        return bool(self._basis)

    def check(self, connection: sa.Connection, now: datetime) -> None:
        """Raise `Stop` if what the operator confirmed no longer holds."""
        for kind, finding in self._look_up(connection, now).items():
            if finding != self._basis[kind]:
                what = kind.replace("_", " ")
                raise Stop(Cause.LIMIT, f"A new {what} was stored. Arm again to confirm it.")

    def connect(self, feed: Feed, connection: sa.Connection) -> None:
        """Find what it needs in the stream, before the bed is armed."""
        if phase := self.plan.sequence.schedule.phase:
            self._rhythm = self._rhythm_in(feed, phase, connection)

    def give(self, hands: Hands) -> Finding | None:
        sequence, delivery = self.plan.sequence, hands.delivery
        parts = hands.block, sequence, sequence.shots(hands.seed), hands.gate, hands.device
        if not (phase := sequence.schedule.phase):
            delivery.give(*parts)
        elif self._rhythm:
            trigger = Trigger(self._rhythm, phase, delivery.watch, delivery.clock)
            ages_ms = 1e3 * np.percentile(delivery.give_at_phases(*parts, trigger), [50, 99, 100])
            hands.tell(
                "From the newest sample to the command: {:.1f} ms at the median, {:.1f} ms at the "
                "99th percentile, {:.1f} ms at worst.".format(*ages_ms)
            )
        else:
            raise RuntimeError("it is not connected")
        return None

    def _look_up(self, connection: sa.Connection, now: datetime) -> dict[str, Finding]:
        plan, found = self._bed, {}
        if name := plan.sequence.schedule.stimulus.site:
            found[TARGET] = findings.valid_target(connection, plan, name)
        if plan.sequence.awaits_threshold:
            found[THRESHOLD] = findings.valid_threshold(connection, plan, now)
        return found

    def _adapt(self, connection: sa.Connection) -> None:
        """Make the last changes to `plan` and `steps`, before the limits judge them."""
        if self.plan.sequence.schedule.phase:  # So that this is said before any question is asked.
            findings.valid_latency(connection, self.plan)

    def _rhythm_in(self, feed: Feed, phase: Phasing, connection: sa.Connection) -> Rhythm:
        labels, sfreq = feed.layout.labels, feed.layout.sfreq
        delay_s = findings.valid_latency(connection, self.plan, sfreq).data["delay_s"]
        if refusal := findings.delay_refusal(delay_s):
            raise Stop(Cause.LIMIT, refusal)
        try:
            weights = laplacian_weights([*map(clean_name, labels)], phase.centre, phase.around)
        except InputError as error:
            raise InputError(f"In the stream, {error} Set phase.centre and around.") from None
        estimator = load_estimator(connection, self.plan.patient, phase, sfreq)
        used = np.flatnonzero(weights)
        return Rhythm(estimator, used.tolist(), 1e-6 * weights[used], delay_s)
