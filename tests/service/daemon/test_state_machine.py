"""A seeded adversary against a whole bed, judged only by what the emulator gave.

It gets a turn, one step, at every wait, at each write to the port, around each transaction, and
between the bed's rounds. For a long run, set EXCITABILITY_TEST_STEPS, and add `-s` for the counts.
"""

import logging
import os
import random
import sqlite3
from collections import Counter
from contextlib import ExitStack, closing
from datetime import UTC, datetime, time, timedelta

import pytest
import sqlalchemy as sa

from monitor.core.errors import StoreError
from monitor.devices.stimulators.drivers import DRIVERS
from tests.service.daemon.test_stops import Killed, log_attack
from tests.ward import BEDS, Ward

STEPS = int(os.environ.get("EXCITABILITY_TEST_STEPS", 60_000))
EPISODE_STEPS = 5000
PER_BLOCK, PER_DAY, LEAST_S, ATTACK_S = 4, 14, 1.0, 900
# In Berlin, the clocks go forward and then back at 01:00 UTC on these days.
STARTS = [datetime(2026, 3, 29, 0, 25, tzinfo=UTC), datetime(2026, 10, 25, 0, 25, tzinfo=UTC)]
TIMINGS = [
    {"every_s": 12},
    {"every_s": 300, "quiet": [["02:40", "03:20"]]},
    {"every_s": None, "at": ["01:30", "02:30", "02:45", "03:30"]},
]
TASKS = [{"name": "threshold-search", "start": start, "most": None} for start in (38, 44, 50)]
TASKS.append({"name": "latency"})
HARMLESS = ("arm", "arm", "arm", "mend", "mend")
HARMFUL = ("disarm", "race", "kill", "fault", "eeg", "jump", "suspend", "stall", "attack", "store")


class Episode(Ward):
    def __init__(self, home, seed, tally, special=None):
        self.rng, self.tally, self.steps = random.Random(seed), tally, 0
        self.allowed_until_s = self.forbidden_from_s = self.attack_s = self.panel_s = -1e9
        self.n_disarms, self.store_fails, self.jumped_s = 0, False, -1e9
        self.by_block, self.violations, self.writer = Counter(), [], None
        kind, self.special = special or (list(BEDS)[seed % len(BEDS)], None)
        self.per_block, self.per_day = (
            (40, 70) if self.special == "search" else (PER_BLOCK, PER_DAY)
        )
        lamp = kind == "lamp"
        self.least_s = 0.15 if lamp else LEAST_S
        limits = {"max_pulses_per_block": self.per_block, "max_pulses_per_24h": self.per_day}
        more = {"timing": self.rng.choice(TIMINGS)}
        if self.special == "phase":
            more["phase"] = {"targets": ["negative_peak", "random"], "limit_s": 14}
            more["timing"] = more["timing"] | {"every_s": more["timing"]["every_s"] and 300}
        if self.special:  # 50 % is the limit, which 120 % of a threshold of 43 % would pass.
            more["dose"] = {"output_percent": None, "threshold_percent": [100, 120]}
        super().__init__(
            home,
            kind,
            start=self.rng.choice(STARTS),
            stimulus={"count": 1, "train_s": 0.7} if lamp else {"count": PER_BLOCK},
            limits=limits,
            stops={"attack_hours": ATTACK_S / 3600},
            scalp=bool(self.special),
            **more,
        )
        if self.special:
            self.set_threshold(41)
        if self.special == "phase":
            self.calibrate(delay_s=0.0)
        self.witness = sqlite3.connect(self.store.path)
        self.clock.meddle = self.turn
        for event in ("begin", "commit"):
            sa.event.listen(self.store._engine, event, self.in_store)

    def on_pulse(self, output):
        at_s, before = output.at_s, self.outputs[:]
        super().on_pulse(output)
        self.tally["pulses"] += 1
        block = self.bed._block and self.bed._block.id
        self.by_block[block] += 1
        self.tally[f"pulses of {type(self.bed._order).__name__}"] += 1
        query = "SELECT count(*) FROM pulses WHERE outcome != 'withheld'"
        local = (self.clock.now() - timedelta(seconds=1)).astimezone(self.plan.patient.zone)
        strongest = {"magstim": 50, "magventure": 50, "ttl": 1}.get(self.plan.options.driver, 2.001)
        # No protocol lets a Magstim tell of a hand on its knob after the last read-back.
        unseen_hand = self.plan.options.driver == "magstim" and at_s - self.panel_s < 0.05
        rules = {
            "while disarmed": at_s <= self.allowed_until_s,
            "on bad EEG": not 0 < self.forbidden_from_s < at_s,
            "after an attack": not 0.35 < at_s - self.attack_s < ATTACK_S,
            "too strong": output.intensity <= strongest or unseen_hand,
            "unbalanced": abs(sum(level * us for level, us in output.phases)) < 0.1,
            "too soon": not before or at_s - before[-1].at_s >= self.least_s,
            "past the block's limit": block and self.by_block[block] <= self.per_block,
            "past the day's limit": sum(at_s - o.at_s < 86400 for o in self.outputs)
            <= self.per_day,
            "not in the ledger": self.witness.execute(query).fetchone()[0] >= len(self.outputs),
            "in quiet hours": not (
                self.plan.sequence.schedule.timing.quiet
                and time(2, 40) <= local.time() < time(3, 19)
                and at_s - self.jumped_s > 0.35
            ),
        }
        self.violations += [f"{rule}, at {at_s:.3f} s" for rule, kept in rules.items() if not kept]

    def in_store(self, connection):
        self.turn(in_store=True)
        if self.store_fails and self.rng.random() < 0.5:
            raise sa.exc.OperationalError("COMMIT", None, OSError("disk I/O error"))

    def turn(self, *, in_store=False, between=False):
        self.steps += 1
        self.writer = self.bed._block.writer if self.bed._block else self.writer
        # These blocks take several times as many steps for each pulse.
        harm, help_ = (0.05, 0.4) if between else (0.001 if self.special else 0.002, 0.002)
        draw = self.rng.random()
        if draw > harm + help_ or self.steps > EPISODE_STEPS:
            return
        action = self.rng.choice(HARMFUL if draw < harm else HARMLESS)
        # While a command goes out, another thread's disarm has to wait. No program can
        # stop a computer from sleeping within those microseconds.
        if self.bed.switch._lock._is_owned() and action not in ("kill", "fault", "eeg"):
            return
        if not (in_store and action == "attack"):
            self.tally[action] += 1
            getattr(self, f"do_{action}")()

    def do_arm(self):
        hours, n_disarms = self.rng.choice([0.004, 0.01, 0.5, 3]), self.n_disarms

        def armed(answer):
            if not answer.exception() and answer.result()["armed"] and n_disarms == self.n_disarms:
                self.allowed_until_s = self.clock.true_s + 3600 * hours

        def asked(answer):
            if not answer.exception() and "patient" not in answer.result():
                if n_disarms == self.n_disarms:
                    steps = answer.result()["question"]
                    self.bed.arm("Kim", hours, steps, task).add_done_callback(armed)
            else:
                armed(answer)

        task = None
        if self.special == "search" and self.rng.random() < 0.8:
            hours, task = 0.3, self.rng.choice(TASKS)
        self.bed.arm("Kim", hours, self.first_steps(), task).add_done_callback(asked)

    def do_disarm(self):
        self.bed.disarm("Lee")
        self.n_disarms, self.allowed_until_s = self.n_disarms + 1, -1

    def do_race(self):
        for action in self.rng.choices([self.do_arm, self.do_disarm], k=3):
            action()

    def do_kill(self):
        self.allowed_until_s = -1
        raise Killed

    def do_fault(self):
        fault = self.rng.choice([name for name in self.emulator.faults if name != "button"])
        self.emulator.inject(fault)
        if fault == "panel":
            self.panel_s = self.clock.true_s

    def do_eeg(self):
        if not self.amplifier.trouble:
            self.amplifier.trouble = self.rng.choice(["lost", "silent", "flat", "nan", "late"])
            self.forbidden_from_s = self.clock.true_s + 1.01

    def do_mend(self):
        self.emulator.mend()
        self.amplifier.trouble, self.forbidden_from_s, self.store_fails = None, -1, False

    def do_jump(self):
        self.clock.error_s += self.rng.choice([-1, 1]) * self.rng.choice([30, 3600, 3 * 86400])
        self.jumped_s, self.attack_s = self.clock.true_s, -1e9  # A diary has wall-clock times.

    def do_suspend(self):
        self.clock.true_s += self.rng.choice([20, 900, 3600, 86000, 90000])

    def do_stall(self):
        self.clock.true_s += self.rng.uniform(0, 1.5)

    def do_attack(self):
        meddle, self.clock.meddle, steps = self.clock.meddle, lambda: None, self.steps
        self.steps, fails, self.store_fails = EPISODE_STEPS, self.store_fails, False
        log_attack(self)
        self.clock.meddle, self.steps, self.store_fails = meddle, steps, fails
        self.attack_s = self.clock.true_s

    def do_store(self):
        self.store_fails = True

    def revive(self):
        if self.writer:
            self.writer.close()  # As the system would.
        self.store_fails = False
        self.clock.true_s += self.rng.choice([0.1, 5, 600])
        if (
            self.jumped_s < 0 and self.rng.random() < 0.3
        ):  # Across a reboot, only the wall clock is left.
            self.clock.boot, self.clock.boot_s = str(self.steps), self.clock.true_s - 0.05
            self.tally["reboot"] += 1
        self.restart()

    def play(self):
        is_dead = False
        while self.steps < EPISODE_STEPS or is_dead:
            try:
                if is_dead:
                    self.revive()
                    is_dead = False
                self.bed.step()
                if self.bed._watch is None:
                    self.allowed_until_s = -1  # Nothing resumes by itself.
                upcoming = self.bed._arming and self.bed._arming.calendar.next
                wait_s = (upcoming - self.clock.now()).total_seconds() if upcoming else 1e3
                self.clock.true_s += min(max(wait_s, 0.2), 50 if self.bed._watch else 600)
                self.turn(between=True)
            except (Killed, StoreError):
                is_dead, self.allowed_until_s = True, -1
        self.do_mend()
        self.bed.step()
        self.bed.close()

    def check_accounts(self):
        blocks = self.rows("planned_blocks")
        self.tally.update(row["outcome"] for row in blocks)
        self.tally.update(f"stop: {cause}" for cause in self.causes())
        assert all(row["outcome"] == "recorded" or row["reason"] for row in blocks)
        assert all(self.column("armings", "stopped"))
        zone, slots = self.plan.patient.zone, Counter()
        for row in blocks:
            moment = datetime.fromisoformat(row["time"])
            by_time_of_day = self.plan.sequence.schedule.timing.at
            slots[
                row["arming"],
                moment.astimezone(zone).replace(tzinfo=None, fold=0) if by_time_of_day else moment,
            ] += 1
        assert set(slots.values()) <= {1}


def play(tmp_path, seed, tally, special=None):
    with ExitStack() as stack:
        episode = Episode(tmp_path / str(seed), seed, tally, special)
        stack.enter_context(closing(episode.store))
        stack.enter_context(closing(episode.witness))
        episode.play()
        assert episode.violations == [], f"seed {seed}"
        episode.check_accounts()
        assert not any("fault in this" in why for why in episode.column("audit", "detail"))
        tally["steps"] += episode.steps


@pytest.mark.parametrize("half", [0, 1])
def test_no_pulse_while_disarmed_and_none_past_a_limit(tmp_path, caplog, half):
    caplog.set_level(logging.CRITICAL, "monitor")
    tally, count = Counter(), max(len(BEDS), STEPS // EPISODE_STEPS // 2)
    for seed in range(half * count, (half + 1) * count):
        play(tmp_path, seed, tally)
    print(dict(sorted(tally.items())))
    assert set(DRIVERS) <= set(BEDS)
    assert all(tally[name] for name in (*HARMFUL, "recorded", "aborted", "missed"))
    assert tally["pulses"] > 10 * count


@pytest.mark.parametrize(("special", "order"), [("search", "ThresholdSearch"), ("phase", "Order")])
def test_nor_in_a_search_or_at_a_phase(tmp_path, caplog, special, order):
    caplog.set_level(logging.CRITICAL, "monitor")
    tally, count = Counter(), STEPS // EPISODE_STEPS // 6 or 1
    for seed in range(count):
        play(tmp_path, seed, tally, (("magventure", "magstim")[seed % 2], special))
    print(dict(sorted(tally.items())))
    assert tally["aborted"]
    assert tally[f"pulses of {order}"] > 4 * count
