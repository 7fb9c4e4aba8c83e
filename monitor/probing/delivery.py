"""Give one block, on the clock that never steps. A late pulse delays the rest; none catches up."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from monitor.core.clock import Clock
from monitor.core.errors import Cause, Stop
from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.stimulator import Stimulator
from monitor.probing.phase.trigger import Moment, Trigger
from monitor.probing.safety import Gate, Switch
from monitor.probing.sequence import Sequence, Shot
from monitor.probing.watch import Watch

_POLL_S = 0.05
_WARD_EVERY_S = 0.25
_LEAD_S = 0.3  # The ledger is written this long before a pulse.
_BOOKING_S = 0.1  # The least of that, when the stimulator was slow to get ready.
_SLOW, _MOST_SLOW = 1.2, 3
_HUSH_S = 0.015  # Nothing that could run long starts this close to a pulse.
_CHARGING_S = 15.0
_SLIP_S = 0.005
_TURN_AROUND_S = 20.0  # After an answer, to arm and charge before the pause would end the block.
_SEEK_S = 0.2  # The longest from a read-back, and a look for discharges, to a pulse at a phase.
_BOOKED_S = 4.0  # A pulse that has not found its phase by then is withheld, and booked anew.


def longest_wait_s(sequence: Sequence, device: Stimulator[Any]) -> float:
    """Give how long pulses may pause before the block would split, or the stimulator drop out."""
    return min(0.9 * sequence.schedule.blocks.pause_s, device.intervals_s[1])


class Ward(Protocol):
    """The world beside the EEG and the stimulator."""

    question: list[str]  # What the operator is asked to see to; emptied by the answer.
    confirmed: list[str]

    def attend(self) -> None:
        """Serve requests, and raise `Stop` if there is cause."""


@dataclass
class Delivery:
    """Any error leaves the device as it is. The caller disarms it, and then settles the gate."""

    switch: Switch
    watch: Watch
    ward: Ward
    clock: Clock
    _attended_s: float = -math.inf

    def record(self, seconds: float) -> None:
        """Go on recording and watching until the EEG of so many more seconds has arrived."""
        goal_s = self.clock.uptime() + seconds
        while self.watch.feed.last_stamp_s < goal_s:
            self._wait(self.clock.uptime() + _POLL_S)

    def pause(self, device: Stimulator[Any], seconds: float) -> float:
        """Keep watch between two shots, and give the time."""
        self._wait(self.clock.uptime() + seconds, device)
        return self.clock.uptime()

    def sample_age_s(self, device: Stimulator[Any]) -> float:
        """Give how old the newest sample is on average, over a short while of close looking."""
        feed, ages_s, end_s = self.watch.feed, list[float](), self.pause(device, 0) + 2 * _POLL_S
        while not ages_s or self.clock.uptime() < end_s:
            self.watch.take()
            ages_s.append(self.clock.uptime() - feed.last_stamp_s)
            self.clock.sleep(_SLIP_S / 2)
        return sum(ages_s) / len(ages_s)

    def give(
        self,
        block: int,
        sequence: Sequence,
        shots: Iterable[Shot],
        gate: Gate,
        device: Stimulator[Any],
        *,
        paced: bool = True,
        after_change: Callable[[], None] = lambda: None,
    ) -> None:
        """Give shots by the clock. Unless they are `paced`, each may be long in coming."""
        lead_in_s, tail_s = sequence.margins_s
        self.record(lead_in_s)
        last_s, read_back_s, n_slow = -math.inf, 0.0, 0
        for shot in shots:
            lead_s = min(_LEAD_S, 0.4 * sequence.pause_s) + 2.5 * read_back_s
            due_s = max(last_s + shot.gap_s, gate.free_at_s(leads_train=sequence.per_train > 1))
            if is_new := shot.dose != device.dose:
                self._change(shot.dose, device, sequence.schedule.blocks.pause_s)
                after_change()  # It may have waited long for a person.
            if is_new := is_new or not paced:
                due_s = max(due_s, self.clock.uptime() + lead_s)
            self._wait(due_s - lead_s, device)
            had_to_wait, read_back_s = self._charge(gate, device)
            if had_to_wait or is_new:
                due_s = max(due_s, self.clock.uptime() + _BOOKING_S + 1.5 * read_back_s)
            self.ward.attend()
            gate.book(block, shot.dose, due_s, sequence.per_train, sequence.period_s)
            self._wait(due_s - 1.5 * read_back_s - _HUSH_S)
            gate.read_back()  # As late as can be, since a hand may turn a knob.
            before_s, last_s = last_s, self._shoot(shot, due_s, sequence, gate)
            gate.settle()
            n_slow = n_slow + 1 if not is_new and last_s - before_s > _SLOW * shot.gap_s else 0
            if n_slow == _MOST_SLOW:  # At another pace, it is another protocol.
                raise Stop(
                    Cause.DEVICE,
                    f"Pulses came {last_s - before_s:.2f} s apart, not {shot.gap_s:.2f} s: the "
                    "stimulator or computer cannot keep the pace. Lengthen stimulus.interval_s.",
                )
        self._end(device, tail_s)

    def give_at_phases(
        self,
        block: int,
        sequence: Sequence,
        shots: Iterable[Shot],
        gate: Gate,
        device: Stimulator[Any],
        trigger: Trigger,
    ) -> list[float]:
        """Give each shot at the first moment after its gap that has its phase.

        Tell how old the newest sample was at each command.
        """
        lead_in_s, tail_s = sequence.margins_s
        self.record(lead_in_s)
        last_s, newest_s, patience_s = -math.inf, list[float](), longest_wait_s(sequence, device)
        pulsed_s = self.clock.uptime()
        end_s = pulsed_s + sequence.span_s
        for shot in shots:
            if shot.dose != device.dose:
                asked_s = self.clock.uptime()
                asks = device.by_hand(shot.dose) != self.ward.confirmed
                self._change(shot.dose, device, sequence.schedule.blocks.pause_s)
                if asks:  # A person's time is not the rhythm's fault.
                    pulsed_s = self.clock.uptime()
                    end_s += pulsed_s - asked_s
            free_s = max(last_s + shot.gap_s, gate.free_at_s(leads_train=sequence.per_train > 1))
            self._wait(free_s - _BOOKING_S, device)
            self._charge(gate, device)
            span_s = free_s, min(end_s, pulsed_s + patience_s)
            if not (moment := self._seek(block, sequence, shot, gate, device, trigger, span_s)):
                gate.settle()
                self._end(device, tail_s)
                n_given = len(newest_s) * sequence.per_train
                limit = f"its time limit of {sequence.span_s:.0f} s"
                limit = limit if span_s[1] == end_s else f"a pause of {patience_s:.0f} s"
                raise Stop(
                    Cause.NO_MOMENT,
                    f"The block ended at {limit}, with {n_given} of {sequence.n_pulses} pulses "
                    f"given. {trigger.obstacle()}.",
                )
            if shot.is_blank:
                self.watch.expect_blank(shot, moment.command_s, moment.sample)
                last_s = moment.command_s
            else:
                last_s = pulsed_s = self._shoot(shot, moment.command_s, sequence, gate)
                newest_s.append(moment.newest_s)
                gate.settle()
        self._end(device, tail_s)
        firsts = self.watch.landings[:: sequence.per_train]
        return [each.fired_s - at_s for each, at_s in zip(firsts, newest_s, strict=False)]

    def _seek(
        self,
        block: int,
        sequence: Sequence,
        shot: Shot,
        gate: Gate,
        device: Stimulator[Any],
        trigger: Trigger,
        span_s: tuple[float, float],
    ) -> Moment | None:
        """Alternate between all that a pulse needs checked, and a short hunt for its moment.

        A blank goes the same way, but for the ledger, so that its phase is what a pulse's is.
        """
        booked_s = -math.inf
        while (now_s := self.clock.uptime()) < span_s[1]:
            if not shot.is_blank and now_s > booked_s + _BOOKED_S:
                booked_s = max(now_s, span_s[0])
                gate.book(block, shot.dose, booked_s, sequence.per_train, sequence.period_s)
            self.switch.check()
            self.ward.attend()
            device.keep_alive()
            if self.clock.uptime() < span_s[0]:
                self._wait(span_s[0])
            is_charged = gate.read_back()
            until_s = self.clock.uptime() + _SEEK_S
            self.watch.poll(closely=True)
            until_s = min(until_s, self.watch.good_until_s - _HUSH_S)
            if is_charged and (moment := trigger.seek(shot.phase_deg or 0.0, until_s)):
                return moment
            self.clock.sleep(_SLIP_S)
        return None

    def _end(self, device: Stimulator[Any], tail_s: float) -> None:
        device.keep_alive()  # It may have something to report, which disarming would discard.
        device.disarm()
        self.record(tail_s)

    def _shoot(self, shot: Shot, due_s: float, sequence: Sequence, gate: Gate) -> float:
        """Give a pulse or a train, and say from when the next one is to be timed."""
        for index in range(sequence.per_train):
            at_s = max(due_s + index * sequence.period_s, gate.free_at_s(leads_train=False))
            if index:
                self._wait(at_s - _SLIP_S)
            self.clock.sleep_until(at_s)
            fired_s = gate.fire(self.watch.good_until_s, None if shot.phase_deg is None else at_s)
            self.watch.expect(shot, fired_s)
            if (late_s := fired_s - due_s - index * sequence.period_s) > _SLIP_S:
                due_s += late_s
        return due_s

    def _change(self, dose: Dose, device: Stimulator[Any], pause_s: float) -> None:
        if (steps := device.by_hand(dose)) != self.ward.confirmed:
            device.disarm()  # Hands are about to touch it.
            patience_s = max(pause_s - _TURN_AROUND_S, pause_s / 2)
            self.ward.question, deadline_s = steps, self.clock.uptime() + patience_s
            while self.ward.confirmed != steps:
                if self.clock.uptime() > deadline_s:
                    reason = f"Nobody confirmed within {patience_s:g} s that {' and '.join(steps)}."
                    raise Stop(Cause.UNANSWERED, reason)
                self._wait(self.clock.uptime() + _POLL_S)
        device.prepare(dose)

    def _charge(self, gate: Gate, device: Stimulator[Any]) -> tuple[bool, float]:
        """Wait until it is ready. Tell whether it had to charge, and how long a read-back takes."""
        first_s = asked_s = self.clock.uptime()
        while not gate.read_back():
            if self.clock.uptime() - first_s > _CHARGING_S:
                raise Stop(Cause.DEVICE, f"The stimulator did not charge within {_CHARGING_S:g} s.")
            self._wait(self.clock.uptime() + _POLL_S, device)
            asked_s = self.clock.uptime()
        return asked_s > first_s, self.clock.uptime() - asked_s

    def _wait(self, until_s: float, device: Stimulator[Any] | None = None) -> None:
        """Keep watch until a time, and look at least once."""
        while True:
            self.switch.check()
            if self.clock.uptime() - self._attended_s >= _WARD_EVERY_S:
                self.ward.attend()
                self._attended_s = self.clock.uptime()
            self.watch.poll()
            if device:
                device.keep_alive()
            left_s = until_s - self.clock.uptime()
            is_last = left_s < _POLL_S + _HUSH_S
            self.clock.sleep(left_s if is_last else _POLL_S)
            if is_last:
                return
