"""Single blocks that find something out: the motor threshold, and the delay of a pulse.

Each is an arming of its own, and passes the same gate, ledger and watch as any block.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import ClassVar

import numpy as np
import sqlalchemy as sa

from monitor.core.errors import Cause, InputError, Stop
from monitor.core.settings.dose import Dose
from monitor.core.settings.emg import LOWEST_RATE_HZ
from monitor.core.settings.timing import Timing
from monitor.core.text import counted
from monitor.probing.calendar import Calendar
from monitor.probing.feed import Feed
from monitor.probing.search import NEEDED, OUT_OF, MuscleWatch, Search, Staircase
from monitor.probing.sequence import Sequence, Shot
from monitor.recordings.muscles import find_muscle, is_of_hand
from monitor.service.daemon import findings
from monitor.service.daemon.control import LATENCY_TEST, THRESHOLD_SEARCH, Message
from monitor.service.daemon.orders import Hands, Order
from monitor.service.daemon.site import BedPlan
from monitor.store.profile import LATENCY, Finding

_SPARE_S = 900.0  # To wait on the patient, the stimulator and the operator.
_MOST_PULSES = 150
_HAND_WINDOW_S = (0.02, 0.04)
_N_TIMED, _LEAST_TIMED = 10, 5
_MOST_JITTER_S = 0.01  # A tenth of a cycle at 10 Hz. No blank could show this error.


class Task(Order):
    """`give` leaves its `result` in a sentence, and gives what is to be stored, if anything."""

    name: ClassVar[str]
    result = ""

    def hours_from(self, now: datetime) -> float:
        """Give how long to arm for it. Raise `Stop` if its block does not fit."""
        sequence, most = self.plan.sequence, self.plan.table.limits.max_armed_hours
        hours = min(most, (sequence.length_s + _SPARE_S) / 3600)
        span = sequence.length_s, now, now + timedelta(hours=hours)
        if not Calendar(sequence.schedule.timing, self.plan.patient.zone, *span).next:
            raise Stop(
                Cause.LIMIT,
                f"It may take {sequence.length_s:.0f} s, which reaches the quiet hours or passes "
                "limits.max_armed_hours.",
            )
        return hours

    def _repeat(self, dose: Dose, count: int, site: str | None = None) -> None:
        """Make the plan one block of a single pulse, at the bed's own pace."""
        schedule = self.plan.sequence.schedule
        stimulus = {"count": count, "rate_hz": None, "train_s": None}
        changes = {
            "name": self.name,
            "stimulus": schedule.stimulus.model_copy(update=stimulus | {"site": site}),
            "timing": Timing(quiet=schedule.timing.quiet),
            "phase": None,
        }
        sequence = Sequence(schedule.model_copy(update=changes), (dose,) * count)
        self.plan = replace(self.plan, sequence=sequence)


class ThresholdSearch(Task):
    name = THRESHOLD_SEARCH

    def __init__(
        self,
        plan: BedPlan,
        connection: sa.Connection,
        now: datetime,
        *,
        start: int,
        most: int | None,
        n_left: int,
    ) -> None:
        self._site, limits = findings.threshold_site(plan), plan.table.limits
        self._start, self._most = start, (limits.max_output_percent or 0) if most is None else most
        if not 1 <= start <= self._most <= (limits.max_output_percent or 0):
            raise InputError(
                "--start-percent and --max-percent must rise from 1 to at most "
                "limits.max_output_percent, "
                f"{limits.max_output_percent}; got {start} and {self._most}."
            )
        self._count = max(
            self.n_needed, min(_MOST_PULSES, limits.max_pulses_per_block or 0, n_left)
        )
        self._muscle: MuscleWatch | None = None
        super().__init__(plan, connection, now)

    @property
    def n_needed(self) -> int:
        return OUT_OF + 1  # One level that passes, and one that fails.

    def connect(self, feed: Feed, connection: sa.Connection) -> None:
        schedule, layout = self.plan.sequence.schedule, feed.layout
        channel = find_muscle(layout.labels, schedule.emg)
        if not schedule.emg.channel and not is_of_hand(layout.labels[channel]):
            raise InputError(
                f"{layout.labels[channel]!r} is not named as a muscle of the hand. If it is the "
                "one to listen to, say so in emg.channel."
            )
        if layout.sfreq < LOWEST_RATE_HZ:
            raise InputError(
                f"The stream has {layout.sfreq:g} Hz, which would make responses look smaller than "
                f"they are. Record at {LOWEST_RATE_HZ:g} Hz or more."
            )
        window_s = schedule.window("muscle") or _HAND_WINDOW_S
        self._muscle = MuscleWatch(feed, channel, schedule.emg, window_s)

    def give(self, hands: Hands) -> Finding | None:
        if not self._muscle:
            raise RuntimeError("it is not connected")
        delivery, sequence = hands.delivery, self.plan.sequence
        stairs = Staircase(self._start, self._most)
        search = Search(sequence, stairs, self._muscle, delivery, hands.device, hands.tell)
        shots = search.shots(hands.seed)
        parts = hands.block, sequence, shots, hands.gate, hands.device
        delivery.give(*parts, paced=False, after_change=search.await_rest)
        given, percent = counted(len(delivery.watch.landings), "pulse"), stairs.threshold
        if stairs.level is not None:
            self.result = (
                f"No threshold: the search had come to {stairs.level} % when it reached its limit "
                f"of {given}."
            )
            return None
        if percent is None:
            self.result = (
                f"No threshold: even {self._most} % gave under {NEEDED} responses in {OUT_OF}, "
                f"after {given}. Check the coil's place and the EMG."
            )
            return None
        self.result = f"The motor threshold is {percent} %, after {given}."
        levels = [
            {"percent": level, "responses": sum(trials), "trials": len(trials)}
            for level, trials in stairs.trials.items()
        ]
        how = {"method": "search", "muscle": self._muscle.name, "levels": levels}
        return findings.new_threshold(self._bed, delivery.clock.now(), percent, **how)

    def _look_up(self, connection: sa.Connection, now: datetime) -> dict[str, Finding]:
        return {}

    def _adapt(self, connection: sa.Connection) -> None:
        self._repeat(
            replace(self.plan.sequence.doses[0], intensity=self._start), self._count, self._site
        )
        self.plan = replace(self.plan, dose_words=f"a search from {self._start} to {self._most} %")
        self.steps += [
            f"the coil is over the motor hotspot at {self._site}, and you stay with the patient",
            f"up to {self._count} pulses are right, from {self._start} % to at most {self._most} % "
            "of the stimulator's output",
        ]


class LatencyTest(Task):
    name = LATENCY_TEST

    def give(self, hands: Hands) -> Finding | None:
        delivery, sequence = hands.delivery, self.plan.sequence
        feed, ages_s = delivery.watch.feed, list[float]()

        def shots() -> Iterator[Shot]:
            for number, shot in enumerate(sequence.shots(hands.seed), 1):
                ages_s.append(delivery.sample_age_s(hands.device))
                yield shot
                hands.tell(f"Pulse {number} of {sequence.n_pulses}")

        delivery.give(hands.block, sequence, shots(), hands.gate, hands.device, paced=False)
        seen = [each.delay_s for each in delivery.watch.landings if each.delay_s is not None]
        if len(seen) < _LEAST_TIMED:
            self.result = f"No delay: only {counted(len(seen), 'pulse')} showed in the stream."
            return None
        # A pulse first shows in the sample after it, which is half a sample later on average.
        delays_s = np.array(seen) - 0.5 / feed.layout.sfreq
        # The middle half's mean is finer than a sample, and one stall does not move it.
        middle = np.sort(delays_s)[len(seen) // 4 : len(seen) - len(seen) // 4]
        delay_s, sd_s, age_s = map(float, (middle.mean(), delays_s.std(ddof=1), np.median(ages_s)))
        if sd_s > _MOST_JITTER_S:
            self.result = (
                f"No delay: it varies by {1e3 * sd_s:.0f} ms (SD), too much to aim at a phase. "
                "Fire by a trigger box, close other programs, and try again."
            )
            return None
        if refusal := findings.delay_refusal(delay_s):
            self.result = f"No delay is stored. {refusal}"
            return None
        self.result = (
            f"From amplifier to pulse takes {1e3 * (age_s + delay_s):.1f} ms: the newest sample is "
            f"{1e3 * age_s:.1f} ms old, and a pulse lands {1e3 * delay_s:.1f} ms after its "
            f"command, with an SD of {1e3 * sd_s:.1f} ms ({3600 * sd_s:.0f}° at 10 Hz)."
        )
        data = {"delay_s": delay_s, "sd_s": sd_s, "age_s": age_s, "n_pulses": len(seen)}
        name, now = findings.latency_name(self._bed), delivery.clock.now()
        return Finding(LATENCY, name, now, data | {"sfreq": feed.layout.sfreq})

    def _adapt(self, connection: sa.Connection) -> None:
        sequence, limits = self.plan.sequence, self.plan.table.limits
        if not sequence.doses:
            raise InputError(f"The schedule {sequence.schedule.name} gives no pulses to time.")
        weakest = min((dose for dose in sequence.doses if not dose.sham), key=lambda d: d.intensity)
        count = max(_LEAST_TIMED, min(_N_TIMED, limits.max_pulses_per_block or 0))
        self._repeat(weakest, count, sequence.schedule.stimulus.site)
        self.steps.append(f"{count} stimuli of {weakest.strength} are right, to time them")


def checked_task(task: Message) -> Message:
    """Check a request's task before a bed gets it: a fault in the bed's thread would stop it."""
    if task["name"] == LatencyTest.name:
        return task
    percents = task["start"], task["start"] if task["most"] is None else task["most"]
    if task["name"] != ThresholdSearch.name or {*map(type, percents)} != {int}:
        raise InputError(f"The daemon knows no such task: {task}.")
    return task


def make_task(
    task: Message, plan: BedPlan, connection: sa.Connection, now: datetime, n_left: int
) -> Task:
    """`n_left` counts the pulses that the day's limit still has room for."""
    if task["name"] == LatencyTest.name:
        return LatencyTest(plan, connection, now)
    return ThresholdSearch(
        plan, connection, now, start=task["start"], most=task["most"], n_left=n_left
    )
