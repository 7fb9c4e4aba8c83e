"""The limits' arithmetic, and the gate against a caller that breaks the rules."""

import ast
from dataclasses import replace
from pathlib import Path

import pytest

import monitor
from monitor.core.errors import Stop
from monitor.core.settings.dose import Dose
from monitor.core.settings.site import Limits, Target
from monitor.probing.safety import Rules

LIMITS = Limits(
    max_current_ma=10,
    max_charge_uc=3,
    max_density_uc_cm2=57,
    max_shannon_k=1.85,
    max_imbalance_percent=1,
    min_interval_s=1,
    max_pulses_per_block=100,
    max_pulses_per_24h=1000,
)
DEPTH = Rules(LIMITS, Target(name="x", cylinder_mm=(0.8, 2)).area_cm2, attended=False)


def biphasic(current_ma, phase_us):
    return Dose("electrical", current_ma, phase_us, 0, current_ma, phase_us)


def test_freestones_pulse_on_a_4_mm_disc():
    rules = replace(DEPTH, area_cm2=Target(name="x", disc_mm=4).area_cm2)
    figures = rules.figures(biphasic(2, 100))
    assert figures["max_charge_uc"] == pytest.approx(0.2)
    assert round(figures["max_density_uc_cm2"], 2) == 1.59


@pytest.mark.parametrize(
    ("current_ma", "density", "k"), [(3, 17.90, 1.207), (5, 29.84, 1.651), (8, 47.75, 2.059)]
)
def test_depth_contact(current_ma, density, k):
    assert round(DEPTH.area_cm2, 6) == 0.050265
    figures = DEPTH.figures(biphasic(current_ma, 300))
    assert (round(figures["max_density_uc_cm2"], 2), round(figures["max_shannon_k"], 3)) == (
        density,
        k,
    )


@pytest.mark.parametrize(
    ("dose", "counts", "keys"),
    [
        (biphasic(5, 300), (100, 1000), []),
        (biphasic(8, 300), (1, 1), ["max_shannon_k"]),  # Its density passes.
        (biphasic(10.1, 20), (1, 1), ["max_current_ma"]),
        (biphasic(1, 3100), (1, 1), ["max_charge_uc", "max_density_uc_cm2", "max_shannon_k"]),
        (Dose("electrical", 1, 300, 0, 15, 20), (1, 1), ["max_current_ma"]),  # The second phase.
        (Dose("electrical", 2, 100, 0, 0.5, 400), (1, 1), []),
        (Dose("electrical", 2, 100, 0, 1.9, 100), (1, 1), ["max_imbalance_percent"]),
        (Dose("electrical", 2, 100), (1, 1), ["max_imbalance_percent"]),
        (biphasic(1, 100), (101, 101), ["max_pulses_per_block"]),
        (biphasic(1, 100), (1, 1001), ["max_pulses_per_24h"]),
    ],
)
def test_each_limit_holds_by_itself(dose, counts, keys):
    assert [text.split()[0] for text in DEPTH.breaches(dose, 0, *counts)] == [
        f"limits.{key}" for key in keys
    ]


def test_a_dose_exactly_at_its_limit_passes_and_nan_does_not():
    rules = replace(DEPTH, limits=LIMITS.model_copy(update={"max_charge_uc": 0.11}))
    assert rules.breaches(biphasic(1.1, 100), 0, 1, 1) == []
    assert len(rules.breaches(biphasic(float("nan"), 100), 0, 1, 1)) == 5


@pytest.fixture
def gated(make_ward):
    """An armed bed's gate, with its stimulator prepared and a block to book against."""
    ward = make_ward(limits={"max_pulses_per_block": 10, "max_pulses_per_24h": 12})
    ward.arm()
    ward.block, _ = ward.bed._logbook.begin_block(1, ward.clock.now(), 0)
    ward.gate, ward.dose = ward.bed._gate, ward.plan.sequence.doses[0]
    ward.rig.stimulator.prepare(ward.dose)
    ward.clock.sleep(1)
    return ward


def pulse(ward, dose=None, *, meanwhile=lambda: None, eeg_s=1):
    ward.gate.book(ward.block, dose or ward.dose, ward.clock.uptime(), 1, 0)
    ward.gate.read_back()
    meanwhile()
    ward.gate.fire(ward.clock.uptime() + eeg_s)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda w: pulse(w, biphasic(2.5, 50)), "max_current_ma allows 2"),
        (lambda w: pulse(w, biphasic(1, 100)), "not known to be ready"),
        (lambda w: pulse(w, meanwhile=lambda: w.clock.sleep(1.5)), "not known to be ready"),
        (lambda w: pulse(w, meanwhile=lambda: w.clock.sleep(6)), "stalled or slept"),
        (lambda w: pulse(w, meanwhile=lambda: w.bed.disarm("Lee")), "Disarmed by Lee"),
        (lambda w: pulse(w, meanwhile=lambda: setattr(w.clock, "error_s", 3600)), "is over"),
        (lambda w: pulse(w, eeg_s=-0.01), "EEG was too old"),
        (lambda w: pulse(w, eeg_s=float("nan")), "EEG was too old"),
        (lambda w: w.gate.book(w.block, w.dose, 0, 5, 1.0), "only sensory stimuli"),
    ],
)
def test_the_gate_refuses(gated, attempt, message):
    with pytest.raises(Stop, match=message):
        attempt(gated)
    gated.gate.settle()
    assert gated.outputs == []
    assert set(gated.column("pulses", "outcome")) <= {"withheld"}


def test_the_gate_keeps_the_interval_and_the_counts(gated):
    pulse(gated)
    with pytest.raises(IndexError):
        gated.gate.fire(1e9)  # One entry is one pulse.
    gated.clock.sleep(0.9)
    with pytest.raises(Stop, match="too soon"):
        pulse(gated)
    for key, total in (("max_pulses_per_block", 10), ("max_pulses_per_24h", 12)):
        with pytest.raises(Stop, match=key):
            for _ in range(20):
                gated.clock.sleep(1)
                pulse(gated)
        assert len(gated.outputs) == total
        gated.block, _ = gated.bed._logbook.begin_block(1, gated.clock.now(), 0)


def test_arming_ends_by_uptime_when_the_clock_is_set_back(gated):
    gated.clock.error_s -= 86400
    gated.clock.sleep(3600)
    with pytest.raises(Stop, match="is over"):
        pulse(gated)


def test_only_the_gate_fires_a_stimulator():
    package = Path(monitor.__file__).parent
    calls = [
        (path.relative_to(package).as_posix(), ast.unparse(node))
        for path in sorted(package.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr == "fire"
    ]
    assert calls == [
        ("devices/stimulators/tms.py", "self._box.fire"),  # Within the unit's own `fire`.
        ("probing/delivery.py", "gate.fire"),
        ("probing/safety.py", "self._device.fire"),
    ]
