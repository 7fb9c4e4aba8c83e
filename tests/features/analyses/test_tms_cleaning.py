"""TMS-EEG cleaning, and overruling it."""

import mne
import numpy as np
import pytest

import monitor
from benchmarks.tms import early_peak_uv, measured, plain_average, real_background, recovered
from monitor.cleaning.tms import components, outliers
from monitor.cleaning.tms.decay import charged_electrodes
from monitor.core.errors import InputError
from monitor.core.override import Verdict
from monitor.core.settings.ica import Ica
from monitor.service.pipeline import changed_schedule, load_schedule
from monitor.simulation.tms_eeg import CAP_32, Head, background, simulate_tms

QUICK = """
[stimulus]
kind = "magnetic"
interval_s = 4
[events]
labels = ["tms"]
[channels]
reference = "average"
[cleaning]
align_s = 0.02
bridge_s = [-0.002, 0.015]
[ica]
epoch_s = [-0.5, 0.8]
max_components = 14
[features.evoked]
"""


@pytest.fixture
def quick(tmp_path):
    (tmp_path / "quick.toml").write_text(QUICK)
    return tmp_path / "quick.toml"


@pytest.fixture(scope="module")
def real(data):
    return real_background(data / "recordings" / "visual-32ch" / "eeglab_data.set")


def test_a_known_response_is_recovered_from_real_eeg_with_artifacts(real):
    made = simulate_tms(100, **real)
    block = measured(made, load_schedule("tms-evoked"))
    assert plain_average(made) < 0.3
    assert recovered(made, block) >= 0.9
    assert {each["reason"] for each in block.quality["components"]} >= {"pulse artifact", "eyes"}
    assert block.features["n100_ms"].value == pytest.approx(105, abs=5)
    assert block.features["p180_ms"].value == pytest.approx(190, abs=10)
    assert all(block.features[name].value is not None for name in ("rpci", "alpha_coherence"))


def test_no_response_is_invented_from_artifacts(real):
    schedule = load_schedule("tms-evoked")
    needed = {name: schedule.features[name] for name in ("evoked", "components")}
    made = simulate_tms(100, gain=0, **real)
    block = measured(made, schedule.model_copy(update={"features": needed}))
    assert "no_response" in block.flags
    assert early_peak_uv(block) < 8  # Of some 500. The manual warns of this remnant.
    for name in ("n100", "p180", "n280"):
        assert block.features[f"{name}_ms"].value is None


def test_cleaning_is_the_same_each_time_and_repairs_a_dead_channel(quick):
    made = simulate_tms(1, n_pulses=30, artifacts=False)
    made.raw._data[CAP_32.index("Cz")] = 0
    first, second = (measured(made, load_schedule(quick)) for _ in range(2))
    assert first.features == second.features
    assert first.quality["bad_channels"] == {"Cz": "missing, flat or clipped"}
    assert "many_repaired" not in first.flags
    evoked = first.details["evoked"]
    at_p180 = evoked.values[evoked.axes["channel"].index("Cz"), evoked.axes["time_s"].index(0.19)]
    assert 10 < at_p180 < 25  # It was 20 µV.


def test_without_positions_bad_channels_are_left_out(quick):
    raw = simulate_tms(1, n_pulses=30).raw
    raw.rename_channels({name: f"E{number}" for number, name in enumerate(CAP_32)})
    row = monitor.measure(raw, quick).iloc[0]
    assert row["quality"]["bad_channels"]
    assert not row["quality"]["repaired"]
    assert row["details"]["evoked"].index.levshape[0] == 32 - len(row["quality"]["bad_channels"])


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda raw: raw.pick(range(8)), "ICA needs 16 good channels; there are 8"),
        (lambda raw: raw.crop(0, 20), "only 5 undamaged pulses; 8 are needed"),
        (lambda raw: raw.resample(128, verbose="error"), "Nyquist frequency of 64 Hz"),
    ],
)
def test_data_that_cannot_be_decomposed_give_the_reason(quick, spoil, reason):
    raw = spoil(simulate_tms(n_pulses=12, artifacts=False).raw)
    assert reason in monitor.measure(raw, quick)["gmfp_peak_uv_reason"][0]


def test_a_large_early_response_is_not_taken_for_an_artifact(quick):
    made = simulate_tms(1, n_pulses=30, gain=2.5, artifacts=False)
    block = measured(made, load_schedule(quick))
    assert block.quality["components"] == []
    evoked = block.details["evoked"]
    assert evoked.values[CAP_32.index("C3"), evoked.axes["time_s"].index(0.028)] > 30


def test_a_cap_with_too_few_uncharged_electrodes_is_not_measured(quick):
    row = monitor.measure(simulate_tms(channels=CAP_32[4:22], n_pulses=12, gain=0).raw, quick).iloc[
        0
    ]
    assert "charge" in row["gmfp_peak_uv_reason"]


def test_stored_epochs_are_cleaned_too(quick):
    raw = simulate_tms(1, n_pulses=30).raw
    events = mne.events_from_annotations(raw, verbose="error")[0]
    epochs = mne.Epochs(raw, events, {"tms": 1}, -0.4, 0.75, None, preload=True, verbose="error")
    assert 6 < monitor.measure(epochs, quick)["gmfp_peak_uv"][0] < 13


def test_a_decay_is_told_from_a_field_of_the_same_size():
    head, rng = Head(CAP_32), np.random.default_rng(0)
    quiet = np.cov(background(head, 20, rng) + 1e-6 * rng.normal(size=(32, 20_000)))
    evoked, nobody = 3e-5 * head.dipole("C3")[:, None] * np.ones(10), np.zeros(32, bool)
    assert charged_electrodes(evoked, quiet, nobody, 5e-6) == []
    evoked[[9, 14]] += [[3e-5], [-2e-5]]
    assert sorted(charged_electrodes(evoked + 0.1, quiet, nobody, 5e-6)) == [9, 14]


def test_each_rule_for_trials_finds_its_own_kind_and_spares_blinks():
    rng = np.random.default_rng(0)
    data = rng.normal(0, 1e-5, (80, 8, 500)).astype("f")
    data[3, 4, 100:200] += 2e-4
    data[7] *= 1.6
    data[11, 5, 50] += 9e-5
    data[20:30, :, 200:300] += np.outer([3e-4, 3e-4, 1.2e-4, 4e-5, 0, 0, 0, 0], np.hanning(100))
    data[..., 300:320] += 1e-3 * rng.normal(size=(8, 1))  # A large response is no fault.
    found = outliers.trial_reasons(data, np.arange(8) < 2, Ica(), True)
    assert [found[i] for i in (3, 7, 11, 20)] == ["over 100 µV", "improbable", "spiky", None]


def test_each_rule_for_components_finds_its_own_kind():
    head, rng = Head(CAP_32), np.random.default_rng(0)
    white = rng.normal(size=(20, 4, 1000))
    slow = np.cumsum(white, axis=2)
    sources = np.stack([slow[:, 0], white[:, 1], slow[:, 2], slow[:, 3]], axis=1).astype("f")
    maps = [head.patch("Fpz", 0.4), head.patch("CP6", 0.35), np.eye(32)[20], head.dipole("Pz")]
    at_eyes = np.isin(CAP_32, ["Fp1", "Fp2", "AF3", "AF4", "F7", "F8"])
    found = components.other_reasons(sources, np.array(maps).T, 1000, at_eyes, (50,), Ica())
    assert found == ["eyes", "muscle", "electrode", None]

    times = np.arange(300) / 1000 + 0.0005
    shapes = [1e-4 * np.exp(-times / 0.01), 5e-6 * np.exp(-times / 0.05)]
    shapes += [
        size * np.exp(-(((times - at) / 0.008) ** 2)) for size, at in ((1e-5, 0.014), (5e-5, 0.1))
    ]
    sources = (shapes + 1e-7 * rng.normal(size=(20, 4, 300))).astype("f")
    assert components.pulse_reasons(sources, times, np.ones(4, bool), Ica()) == [
        "pulse artifact",
        "decay",
        None,
        None,
    ]


def test_a_verdict_follows_its_map_and_never_hits_another():
    maps, names = np.random.default_rng(0).normal(size=(32, 3)).astype("f"), list(CAP_32)
    wanted, stranger = (dict(zip(names, own, strict=True)) for own in (-maps[:, 2], range(32)))
    verdicts = [Verdict(2, wanted, True), Verdict(2, stranger, True)]
    assert components.overridden([None] * 3, maps, names, verdicts) == (
        [None, None, "by hand"],
        {2},
        1,
    )


def test_an_override_is_applied_kept_through_a_backfill_and_reset(run, quick, tmp_path):
    simulate_tms(1, n_pulses=30).raw.save(file := tmp_path / "a_raw.fif", verbose="error")
    backfill = "backfill --patient P --site connected --again --schedule", quick, file

    def override(words, status=0):
        block = run("export blocks --patient P").rows[0]["block"]
        return run(
            f"override --patient P --json --block {block} {words}",
            "--schedule",
            quick,
            status=status,
        )

    def late_ratio():
        (row,) = (
            r
            for r in run("export features --patient P").rows
            if r["feature"] == "late_response_ratio"
        )
        return float(row["value"])

    assert "not among the patient's stored targets" in run(*backfill).err
    before, rules = late_ratio(), override("").json
    eyes = next(each["component"] for each in rules["components"] if each["reason"] == "eyes")
    kept = override(f"--keep {eyes}").json
    assert {"component": eyes, "removed": False, "reason": "by hand"} in kept["components"]
    assert late_ratio() < 0.75 * before  # The blinks are back, in the early window.
    more = override("--remove 5 --remove oz").json
    assert (more["rejected_trials"]["5"], more["bad_channels"]["Oz"]) == ("by hand", "by hand")
    assert [each["removed"] for each in more["components"] if each["reason"] == "by hand"] == [
        False
    ]
    assert "1 unchanged" in run(*backfill).out
    assert "has no 'X9'" in override("--remove X9", status=2).err
    assert "both kept and removed" in override("--remove 5 --keep 5", status=2).err
    other = run(
        f"override --patient P --block {more['block']} --reset --schedule tms-evoked", status=2
    )
    assert "other settings" in other.err
    assert override("--reset").json["components"] == rules["components"]
    assert late_ratio() == before
    file.unlink()
    assert "recording is gone" in override("--remove 5", status=2).err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cleaning": {"bridge_s": None}}, "needs cleaning.bridge_s"),
        ({"events": {"clockwise": ["cw"], "anticlockwise": ["acw"]}}, "one polarity"),
        ({"ica": {"band_hz": [0, 80]}}, "band_hz must start above 0"),
        ({"features": {"evoked": {"late_s": [0.2, 0.9]}}}, "must lie within window_s"),
        ({"features": {"evoked": {"keep": ["gmfp_peak"]}}}, "did you mean 'gmfp_peak_uv'"),
        ({"features": {"components": {"windows_s": {"n110": [0.1, 0.12]}}}}, "did you mean 'n100'"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        changed_schedule("tms-evoked", changes)
