"""The pulses of one block: their doses, their order and their spacing."""

import math
import random
from dataclasses import dataclass, replace
from itertools import product

from monitor.core.errors import InputError
from monitor.core.settings.dose import POLARITIES, UNITS, Dose, Dosing
from monitor.core.settings.phase import BLANK, TARGET_DEG, Phasing
from monitor.core.settings.schedule import Schedule

_MARGIN_S = 2.0  # The least EEG before the first pulse and after the last, to look for discharges.
_SETTLING_S = 0.5  # Around the epochs, for filters and alignment.
_WAITING_S = 30.0  # The least that a block may wait for its phases, unless it says otherwise.
_KEYS = {  # Of `[dose]`: those that each kind needs, and those that it may have.
    "electrical": ({"current_ma", "phase_us"}, {"gap_us", "return_ratio", "return_us"}),
    "magnetic": (
        {"output_percent"},
        {"polarities", "sham_count", "threshold_site", "threshold_days"},
    ),
    "sensory": ({"setting"}, set()),
    "none": (set(), set[str]()),
}


@dataclass(frozen=True)
class Shot:
    """A pulse, or a train of flashes."""

    dose: Dose
    label: str  # Of its markers.
    gap_s: float  # From the start of the one before. With a phase, the least.
    phase_deg: float | None = None
    is_blank: bool = False  # Its moment is found and marked, and nothing is given.


@dataclass(frozen=True)
class Sequence:
    """A schedule's block, but for its jitter."""

    schedule: Schedule
    doses: tuple[Dose, ...]
    awaits_threshold: bool = False  # Then its intensities are stand-ins, and it is never given.

    @classmethod
    def of(cls, schedule: Schedule, threshold: int | None = None) -> "Sequence":
        """Lay out a block: the ramp in each polarity, and then the sham pulses."""
        stimulus, dosing = schedule.stimulus, schedule.dose
        needed, allowed = _KEYS[stimulus.kind]
        given = set(dosing.model_dump(exclude_defaults=True))
        if dosing.threshold_percent and stimulus.kind == "magnetic":
            if dosing.output_percent:
                raise InputError("give dose.output_percent or dose.threshold_percent, not both")
            needed = {"threshold_percent"}
        for key in sorted(needed - given):
            raise InputError(f"dose.{key} is missing: {stimulus.kind} stimuli need it")
        for key in sorted(given - needed - allowed):
            raise InputError(f"dose.{key} cannot be given with stimulus.kind = {stimulus.kind!r}")
        if not schedule.stimulates:
            if schedule.phase:
                raise InputError("[phase] cannot be given with stimulus.kind = 'none'")
            return cls(schedule, ())
        signs = [POLARITIES[name] for name in dosing.polarities] or [0]
        shares = dosing.outputs(threshold) if threshold else [1] * len(dosing.threshold_percent)
        ramp = dosing.current_ma or dosing.output_percent or shares or (0,)
        steps = [_dose(stimulus.kind, dosing, level, sign) for sign, level in product(signs, ramp)]
        each, rest = divmod(stimulus.count, len(steps))
        if rest:
            raise InputError(
                f"stimulus.count must be a multiple of {len(steps)}, the number of intensities "
                f"times polarities; got {stimulus.count}"
            )
        sham = replace(steps[-1], intensity=max(ramp), polarity=0, sham=True)
        doses = [dose for dose in steps for _ in range(each)] + [sham] * dosing.sham_count
        sequence = cls(schedule, tuple(doses), bool(shares) and not threshold)
        sequence.shots(0)  # Each dose must have a label.
        return sequence

    @property
    def per_train(self) -> int:
        return self.schedule.stimulus.per_train

    @property
    def period_s(self) -> float:
        """Give the time between the flashes of a train; 0 for single pulses."""
        rate_hz = self.schedule.stimulus.rate_hz
        return 1 / rate_hz if rate_hz and self.per_train > 1 else 0.0

    @property
    def n_pulses(self) -> int:
        return len(self.doses) * self.per_train

    @property
    def pause_s(self) -> float:
        """Give the least time from one pulse, or a train's last, to the next shot."""
        return self.schedule.stimulus.interval_s - (self.per_train - 1) * self.period_s

    @property
    def margins_s(self) -> tuple[float, float]:
        """Give how long to record before the first pulse, and after the last."""
        span = self.schedule.span
        return max(_MARGIN_S, _SETTLING_S - span[0]), max(_MARGIN_S, span[1] + _SETTLING_S)

    @property
    def length_s(self) -> float:
        """Give the longest that a block takes, if it waits for no person and no charge."""
        stimulus = self.schedule.stimulus
        if not self.doses:
            return stimulus.count * stimulus.interval_s
        return self.span_s + self.per_train * self.period_s + sum(self.margins_s)

    @property
    def paced_s(self) -> float:
        """Give the longest from the first shot to the last, if none waits for its phase."""
        stimulus, phase = self.schedule.stimulus, self.schedule.phase
        n_shots = len(self.doses) * (2 if phase and phase.blanks else 1)
        return (n_shots - 1) * (stimulus.interval_s + stimulus.jitter_s)

    @property
    def span_s(self) -> float:
        """Give the same with the waits, which is the time limit of a block with phases."""
        if not (phase := self.schedule.phase):
            return self.paced_s
        around_s = self.per_train * self.period_s + sum(self.margins_s)
        room_s = math.floor(self.schedule.blocks.longest_s - around_s)
        return phase.limit_s or max(self.paced_s, min(2 * self.paced_s + _WAITING_S, room_s))

    def describe(self) -> str:
        """Name the dose, so that blocks with the same name can be compared."""
        active = dict.fromkeys(dose.strength for dose in self.doses if not dose.sham)
        if self.awaits_threshold:
            shares = ", ".join(f"{share:g}" for share in self.schedule.dose.threshold_percent)
            active = {f"{shares} % of the motor threshold": None}
        turns = sorted({dose.direction for dose in self.doses} - {""})
        return "; ".join([*active, *turns, f"every {self.schedule.stimulus.interval_s:g} s"])

    def shots(self, seed: int) -> list[Shot]:
        rng = random.Random(seed)
        if self.schedule.phase:
            return self._phased(self.schedule.phase, rng)
        return [self.shot(dose, rng) for dose in self.doses]

    def shot(self, dose: Dose, rng: random.Random) -> Shot:
        stimulus = self.schedule.stimulus
        return Shot(dose, self._label(dose), stimulus.interval_s + stimulus.jitter_s * rng.random())

    def _phased(self, phase: Phasing, rng: random.Random) -> list[Shot]:
        """Deal rounds that hold each condition once, so that no drift can favour one."""
        shots, n_targets = list[Shot](), len(phase.targets)
        for first in range(0, len(self.doses), n_targets):
            doses = list(self.doses[first : first + n_targets])
            targets = rng.sample(phase.targets, len(doses))
            conditions = list(product(targets, (False, True)[: 1 + phase.blanks]))
            rng.shuffle(conditions)
            for target, is_blank in conditions:
                # A blank keeps the dose that is set, so that it asks nothing of the stimulator.
                dose = (shots[-1].dose if shots else doses[0]) if is_blank else doses.pop(0)
                shot, degrees = self.shot(dose, rng), TARGET_DEG[target]
                label = f"{BLANK if is_blank else shot.label} @{target}"
                degrees = rng.uniform(0, 360) if degrees is None else degrees
                shots.append(Shot(dose, label, shot.gap_s, degrees, is_blank))
        return shots

    def _label(self, dose: Dose) -> str:
        role = "sham" if dose.sham else dose.direction or "labels"
        if not (names := getattr(self.schedule.events, role)):
            raise InputError(f"the schedule's events.{role} must name a marker for these pulses")
        return names[0] + (f" {dose.intensity:g} {UNITS[dose.kind]}" if dose.kind in UNITS else "")


def _dose(kind: str, dosing: Dosing, level: float, polarity: int) -> Dose:
    if not dosing.phase_us:
        return Dose(kind, level, polarity=polarity, setting=dosing.setting)
    second = level * dosing.return_ratio, dosing.return_us or dosing.phase_us
    return Dose(kind, level, dosing.phase_us, dosing.gap_us, *second)
