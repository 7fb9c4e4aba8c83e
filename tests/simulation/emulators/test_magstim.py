"""The Magstim's emulator, on injected time."""

import pytest

from tests.simulation.emulators.bench import (
    ARM,
    CODE,
    CONFLICT,
    DAYS,
    DISARM,
    FIRE,
    REMOTE,
    Bench,
    h,
    magstim,
    sealed,
)


@pytest.mark.parametrize("disarms", [True, False])
def test_magstim_control_lapses_and_is_silently_taken_back(disarms):
    bench = magstim(lapse_disarms=disarms)
    assert bench.device.due_s == 1.5
    bench.wait(1)
    assert bench.device.live != disarms
    assert bench.send(FIRE) == CONFLICT
    assert bench.send(REMOTE) == h("51 89 25" if disarms else "51 8C 22")
    assert not bench.outputs


@pytest.mark.parametrize(("gap_s", "reply"), [(9.9, h("45 8A 30")), (10.1, CONFLICT)])
def test_magstim_control_lasts_longer_in_standby(gap_s, reply):
    bench = Bench("magstim")
    bench.send(REMOTE)
    bench.wait(gap_s)
    assert bench.send(ARM) == reply


def test_magstim_disarms_a_minute_after_its_last_pulse():
    bench = magstim()
    bench.send(FIRE)
    for _ in range(120):
        assert bench.device.live
        bench.wait(0.5)
        bench.send(REMOTE)
    assert not bench.device.live


def test_magstim_will_not_arm_twice_and_disarms_without_control():
    bench = magstim(lapse_disarms=False)
    assert bench.send(ARM) == CONFLICT
    bench.wait(2)
    assert bench.send(DISARM) == sealed(b"E\x09")


@pytest.mark.parametrize(
    ("early_fire", "reply"), [("acknowledge", h("45 8A 30")), ("conflict", CONFLICT)]
)
def test_magstim_gives_no_pulse_while_it_recharges(early_fire, reply):
    bench = magstim(early_fire=early_fire)
    bench.send(FIRE)
    bench.wait(0.25)
    assert bench.send(FIRE) == reply
    bench.wait(0.25)
    bench.send(FIRE)
    assert bench.times == [0.5, 1.0]


@pytest.mark.parametrize(("shown", "intensities"), [(True, [42]), (False, [50, 42])])
def test_magstim_takes_time_to_lower_its_power(shown, intensities):
    bench = magstim(shows_settling=shown)
    bench.send(sealed(b"@042"), FIRE)
    bench.wait(0.81)
    bench.send(FIRE)
    assert bench.intensities == intensities


@pytest.mark.parametrize(
    ("how", "reply"),
    [("bad-data", "45 3F 7B"), ("conflict", "45 53 67"), ("unknown", "3F"), ("silence", "")],
)
def test_magstim_refusals_that_are_not_known(how, reply):
    bench = magstim(bad_checksum=how)
    assert bench.send(b"EH\0") == h(reply)
    assert not bench.outputs
    assert Bench("magstim", without_control=how).send(ARM) == h(reply)


def test_magstim_queries_may_need_control():
    assert Bench("magstim").send(sealed(b"J@"))[:2] == b"J\x09"
    assert Bench("magstim", queries_need_control=True).send(sealed(b"J@")) == sealed(b"JS")


def test_magstim_forgets_half_a_command():
    bench = Bench("magstim")
    bench.send(b"@0")
    bench.wait(0.5)
    assert bench.send(REMOTE) == h("51 89 25")


def test_bistim_gives_each_pulse_that_has_power():
    bench = magstim(model="bistim", reports_ready=False)
    assert bench.send(REMOTE) == sealed(b"Q\x8a")
    bench.send(sealed(b"Y@"), sealed(b"C025"), FIRE)
    bench.wait(0.5)
    bench.send(sealed(b"A000"), FIRE)
    assert bench.intensities == [50, 30, 50]
    assert bench.times == [0.5, 0.5025, 1.0]


@pytest.mark.parametrize(("version", "length"), [(9, 24), (7, 22), (6, 21)])
def test_rapid_layout_follows_its_version(version, length):
    bench = magstim(model="rapid", version=version)
    assert len(bench.send(sealed(b"\\@"))) == length
    assert (bench.send(sealed(b"x@")) == b"?") == (version < 9)


def test_rapid_takes_only_its_own_code():
    other = sealed(b"Q9999-12345678-00")
    assert Bench("magstim", model="rapid", unlock_code=CODE).send(REMOTE, other, ARM) == CONFLICT
    assert Bench("magstim", model="rapid").send(REMOTE, other) == h("51 89 25") * 2


def test_rapid_in_train_mode_runs_until_it_is_disarmed():
    bench = magstim(model="rapid", train_mode=True)
    assert not bench.send(sealed(b"x@"))[2] & 0x08
    bench.send(FIRE)
    bench.wait(0.35)
    bench.send(DISARM)
    bench.wait(DAYS)
    assert bench.times == [0.5, 0.6, 0.7, 0.8]


def test_rapid_passes_100_only_with_enhanced_power():
    bench = magstim(model="rapid")
    assert bench.send(sealed(b"@110")) == h("40 3F 80")
    bench.send(sealed(b"^@"), sealed(b"@110"))
    bench.wait(0.7)
    bench.send(FIRE)
    assert bench.intensities == [110]


@pytest.mark.parametrize(
    ("fault", "report"), [("hot_coil", b"F\x89420420"), ("error", b"F\xa9215223")]
)
def test_magstim_in_trouble_will_not_arm_until_mended(fault, report):
    bench = magstim()
    bench.device.inject(fault)
    assert bench.send(sealed(b"F@"), ARM) == sealed(report) + CONFLICT
    bench.device.mend()
    assert bench.send(ARM) == h("45 8A 30")


def test_magstim_panel_shows_only_when_read_back():
    bench = magstim()
    bench.device.inject("panel")
    assert bench.send(sealed(b"J@"), FIRE)[:5] == b"J\x8c070"
    assert bench.intensities == [70]
