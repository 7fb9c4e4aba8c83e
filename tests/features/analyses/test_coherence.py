"""Coherence by band, link length, cluster and hemisphere."""

import mne
import numpy as np
import pytest

import monitor
from monitor import InputError, features
from monitor.core.block import Trials
from monitor.core.settings.loading import locate
from monitor.core.standard_cap import mri_positions
from monitor.features.analyses.links import FullCoherence, Links
from monitor.service.models import load_model

CAP = mne.channels.make_standard_montage("biosemi64")
NAMES = CAP.ch_names
PLACES = np.array([mri_positions()[name] for name in NAMES])


def in_head_frame():
    info = mne.create_info(NAMES, 100, "eeg").set_montage(CAP)
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def rest(names, sfreq=128):
    data = np.random.default_rng(0).normal(0, 1e-5, (len(names), 40 * sfreq))
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, "eeg"), verbose="error")


def with_positions(tmp_path, source):
    text = locate("schedule", "rest").read_text("utf-8")
    text = text.replace("[channels]", f"[channels]\npositions = '{source}'")
    (tmp_path / "own.toml").write_text(text, "utf-8")
    return tmp_path / "own.toml"


@pytest.mark.parametrize("places", [PLACES, in_head_frame()], ids=["standard", "digitised"])
def test_clusters_are_those_that_the_names_say(places):
    clusters = dict(zip(NAMES, Links.of(places, places, 14).clusters, strict=True))
    wanted = {
        "left_frontal": "F1 F3 AF3 Fp1",
        "right_frontal": "F2 F4 AF4 Fp2",
        "left_parietal": "P1 CP1 CP3",
        "right_occipitoparietal": "PO4",
        "left_occipital": "O1",
        "": "Cz Oz Fz C3 FC1 T7",
    }
    for cluster, names in wanted.items():
        assert {name: clusters[name] for name in names.split()} == dict.fromkeys(
            names.split(), cluster
        )


def test_a_planted_link_shows_in_its_own_band_clusters_and_hemisphere():
    rng, times = np.random.default_rng(0), np.arange(-64, 320) / 128
    data = rng.normal(size=(30, 64, len(times)))
    links = Links.of(PLACES, PLACES, 14)
    coupled = np.isin(links.clusters, ["left_frontal", "left_parietal"])
    data[:, coupled] += np.cos(2 * np.pi * 10 * times + rng.uniform(0, 6.3, (30, 1, 1)))
    trials = Trials(data, 128, -0.5, np.full(30, np.inf), 1, PLACES, PLACES, channels=tuple(NAMES))
    parts = "alpha_link4_left_frontal_within", "alpha_link4_left_frontal_between", "theta", "gamma"
    names = [f"coherence_{part}" for part in parts]
    found = FullCoherence(keep=names).measure(trials)
    within, between, theta, gamma = (found[name] for name in names)
    assert within.value > 2 * within.chance
    assert between.value == pytest.approx(between.chance, abs=4 * between.se)
    assert theta.value == pytest.approx(theta.chance, abs=0.01)
    assert "Nyquist" in gamma.reason
    cells = found["coherence"]
    assert cells.values[2, 3, cells.axes["cluster"].index("left_frontal"), 0] == pytest.approx(
        within.value
    )

    matrix = features.coherence(data, 128, -0.5).matrix
    by_hand = [
        matrix[a, b]
        for a in np.flatnonzero(links.clusters == "left_frontal")
        for b, name in enumerate(NAMES)
        if name[-1] in "13579" and np.linalg.norm(PLACES[a] - PLACES[b]) > 0.014 * 80**0.5
    ]
    assert within.value == pytest.approx(np.mean(by_hand))


def test_the_distance_fit_finds_an_exponential_and_normalising_removes_it():
    links = Links.of(PLACES, PLACES, 14)
    matrix = 0.9 * np.exp(-0.005 * links.lengths)
    assert links.fit(matrix) == pytest.approx((0.9, -0.005), rel=0.01)
    assert np.allclose(matrix / links.expected(matrix), 1, atol=0.01)


def test_positions_come_from_a_cap_a_digitiser_or_the_file(tmp_path):
    raw = rest([f"A{number}" for number in range(1, 33)])
    assert "positions are unknown" in monitor.measure(raw, "rest")["coherence_beta_reason"][0]
    by_cap = monitor.measure(raw, with_positions(tmp_path, "biosemi128")).iloc[0]
    assert by_cap["coherence_beta"] == pytest.approx(by_cap["coherence_beta_chance"], abs=0.02)
    places = by_cap["details"]["positions"].unstack()
    lines = (f"{name} {x} {y} {z}\n" for name, (x, y, z) in places.iterrows())
    (tmp_path / "cap.sfp").write_text("".join(lines))
    by_digitiser = monitor.measure(raw, with_positions(tmp_path, tmp_path / "cap.sfp")).iloc[0]
    assert by_digitiser["coherence_beta"] == pytest.approx(by_cap["coherence_beta"], abs=0.002)

    named = rest(NAMES[:20]).set_montage(CAP)
    own = monitor.measure(named, with_positions(tmp_path, "file"))["details"][0]["positions"]
    assert own["Fp1"].tolist() == pytest.approx(named.info["chs"][0]["loc"][:3])


@pytest.mark.parametrize(
    ("source", "message"),
    [("file", "no place on a head for Fp1"), ("biosemi16", "for AF7"), ("cap.elc", "is no file")],
)
def test_positions_that_were_asked_for_are_never_replaced_in_silence(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        monitor.measure(rest(NAMES[:2]), with_positions(tmp_path, source))


def test_a_model_may_track_any_summary(tmp_path):
    text = 'horizon = "day"\n[tracking]\nfeatures = ["n100_uv", "coherence_{}_link2_between"]'
    (tmp_path / "own.toml").write_text(text.format("beta"))
    assert len(load_model(tmp_path / "own.toml").tracking.features) == 2
    (tmp_path / "own.toml").write_text(text.format("mu"))
    with pytest.raises(InputError, match="unknown feature"):
        load_model(tmp_path / "own.toml")
