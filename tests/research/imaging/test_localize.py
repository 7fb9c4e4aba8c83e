import csv
from dataclasses import replace
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
import pytest
from nilearn import datasets

from monitor.research.imaging.electrodes import Channel, place_electrodes
from monitor.research.imaging.heads import spherical_head
from monitor.research.imaging.sources import Response, estimate_sources
from monitor.simulation import dipoles
from monitor.simulation.dipoles import Dipole, evoked_recording, head_mm

EARLY, LATE = Dipole((-38, -54, 48), (0, 1, 0.3), 0.06), Dipole((36, 18, 44), (1, 0.3, 1), 0.3, 160)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module")
def raw():
    return evoked_recording(np.random.default_rng(0), [EARLY, LATE])


@pytest.fixture(scope="module")
def epochs(raw):
    return mne.Epochs(raw, tmin=-0.5, tmax=0.7, preload=True, verbose="error")


@pytest.fixture(scope="module")
def sphere(epochs):
    with mne.use_log_level("error"):
        return spherical_head(place_electrodes(channels(epochs), True, "epochs"))


def channels(data):
    return [Channel(each["ch_name"], each["ch_name"], each["loc"][:3]) for each in data.info["chs"]]


def response(epochs, data):
    return Response(data, epochs.info["sfreq"], epochs.tmin, epochs.ch_names, len(data))


def error_mm(block, dipole, frame="head"):
    peak = min(block["peaks"], key=lambda each: abs(each["time_ms"] - 1000 * dipole.peak_s))
    assert abs(peak["time_ms"] - 1000 * dipole.peak_s) < 20
    truth = head_mm(dipole.mni_mm) if frame == "head" else np.array(dipole.mni_mm)
    return np.linalg.norm(peak[f"{frame}_mm"] - truth)


def test_a_sphere_locates_dipoles_of_a_realistic_head(run, raw):
    half = mne.channels.make_standard_montage("biosemi32").ch_names  # ICA of 64 is slow.
    raw.copy().pick(half).save("day1_raw.fif")
    found = run("localize day1_raw.fif --json").json
    assert (found["head_model"], found["frame"]) == ("sphere", "head")
    (block,) = found["blocks"]
    assert max(error_mm(block, EARLY), error_mm(block, LATE)) < 20
    peak = block["peaks"][0]
    assert [key for key in peak if key.endswith("_mm")] == ["head_mm"]

    estimate = mne.read_source_estimate(block["files"]["estimate"])
    (grid,) = mne.read_source_spaces(found["files"]["source_space"])
    vertex, _ = estimate.crop(peak["time_ms"] / 1000, peak["time_ms"] / 1000).get_peak()
    assert 1000 * grid["rr"][vertex] == pytest.approx(peak["head_mm"], abs=0.06)
    rows = list(csv.DictReader(Path(found["files"]["table"]).read_text().splitlines()))
    assert [float(rows[0][f"head_{axis}_mm"]) for axis in "xyz"] == peak["head_mm"]
    assert Path(block["files"]["figure"]).read_bytes().startswith(b"\x89PNG")


def test_a_block_that_fails_is_named_and_the_others_are_written(run, raw):
    onsets = raw.annotations.onset
    chosen = mne.Annotations([*onsets[:2], *onsets[20:]], 0, "tms")
    raw.copy().set_annotations(chosen).save("day1_raw.fif")
    words = "localize day1_raw.fif --schedule visual-evoked --event tms --at-ms 300 --json"
    first, second = run(words, status=1).json["blocks"]
    assert "2" in first["reason"] and (first["peaks"], first["files"]) == ([], None)
    assert Path(second["files"]["estimate"]).is_file()


def test_an_evoked_file_without_positions_gets_standard_ones(run, epochs):
    epochs.average().set_montage(None).save("day1-ave.fif")
    found = run("localize day1-ave.fif --json").json
    assert found["electrodes"] == "standard 10-05, by name"
    assert error_mm(found["blocks"][0], LATE) < 20


def test_a_removed_component_and_an_interpolated_channel_do_not_move_the_source(epochs, sphere):
    mended = epochs.copy()
    mended.info["bads"] = ["C3", "Oz"]
    data = mended.interpolate_bads(origin=(0, 0.015, 0.045)).get_data()
    data -= data.mean(axis=1, keepdims=True)
    blink = np.cov(np.hstack(list(data)))[epochs.ch_names.index("Fp1")]
    blink /= np.linalg.norm(blink)
    data = np.float32(data - np.outer(blink, blink) @ data)
    found = estimate_sources(response(epochs, data), sphere, "eLORETA", [LATE.peak_s])
    assert found.rank == 64 - 4
    place = sphere.coordinates_mm(found.peaks[0].source)["head"]
    assert np.linalg.norm(place - head_mm(LATE.mni_mm)) < 20


def test_noise_has_no_source(epochs, sphere):
    trials = response(epochs, epochs.get_data() * np.resize([1, -1], len(epochs))[:, None, None])
    for each in (trials, replace(trials, data=trials.data.mean(axis=0, keepdims=True))):
        assert not estimate_sources(each, sphere, "sLORETA").peaks


def test_a_given_forward_model_is_used(run, epochs):
    grid = np.mgrid[-48:49:12, -66:31:12, 12:49:12].reshape(3, -1).T
    grid = grid[np.linalg.norm((grid - (0, -20, 10)) / (66, 85, 62), axis=1) < 1]
    forward = dipoles.forward_model(epochs.info, grid).pick_channels(epochs.ch_names[:0:-1])
    mne.write_forward_solution("own-fwd.fif", forward)
    epochs.save("day1-epo.fif")
    result = run("localize day1-epo.fif --forward own-fwd.fif --at-ms 300 --json")
    assert result.json["head_model"] == "forward"
    assert "taken as clean" in result.err and "head model: Fp1" in result.err
    assert error_mm(result.json["blocks"][0], LATE, "mri") < 20


@pytest.fixture
def subject(tmp_path):
    """A FreeSurfer folder with fsaverage's cortex, whose MNI305 lies 10 mm to the right."""
    folder = tmp_path / "subjects" / "P-1"
    for part in ("bem", "surf", "mri/transforms"):
        (folder / part).mkdir(parents=True)
    meshes = datasets.load_fsaverage("fsaverage5")
    for side in ("left", "right"):
        for name, key in (("white", "white_matter"), ("sphere", "sphere")):
            mesh = meshes[key].parts[side]
            mne.write_surface(folder / f"surf/{side[0]}h.{name}", mesh.coordinates, mesh.faces)
    cortex = mne.setup_source_space("P-1", "ico3", subjects_dir=folder.parent, add_dist=False)
    cortex.save(folder / "bem/P-1-ico3-src.fif")
    mne.write_bem_solution(folder / "bem/P-1-bem-sol.fif", dipoles.conductor())
    volume = np.zeros((4, 4, 4), np.uint8)
    affine = nib.MGHImage(volume, np.eye(4)).header.get_vox2ras_tkr()
    nib.MGHImage(volume, affine).to_filename(folder / "mri/orig.mgz")
    text = "MNI Transform File\nLinear_Transform =\n1 0 0 10\n0 1 0 0\n0 0 1 0;\n"
    (folder / "mri/transforms/talairach.xfm").write_text(text)
    return folder


def test_a_freesurfer_folder_gives_places_on_the_cortex(run, epochs, subject):
    epochs.average().save("day1-ave.fif")
    words = "localize day1-ave.fif --at-ms 60 --json --freesurfer"
    assert "with --trans" in run(words, subject, status=2).err
    mne.write_trans("wrong-trans.fif", mne.transforms.Transform("head", "mri"))
    assert "from the scalp" in run(words, subject, "--trans", "wrong-trans.fif", status=2).err

    mne.write_trans(subject / "bem/P-1-trans.fif", dipoles.head_to_mri())
    (block,) = run(words, subject).json["blocks"]
    assert max(error_mm(block, EARLY, "mri"), error_mm(block, EARLY)) < 20
    peak = block["peaks"][0]
    assert np.subtract(peak["mni305_mm"], peak["mri_mm"]) == pytest.approx([10, 0, 0], abs=0.11)
    assert isinstance(mne.read_source_estimate(block["files"]["estimate"]), mne.SourceEstimate)


def test_positions_in_an_unknown_frame_are_not_called_the_heads(epochs):
    own = channels(epochs)
    turned = [each._replace(position=each.position[[1, 0, 2]] * (1, -1, 1)) for each in own]
    assert place_electrodes(own, False, "day1.set").frame == "head"
    assert place_electrodes(turned, False, "day1.set").frame == "file"
    flat = [each._replace(position=each.position * (1, 1, 0)) for each in own]
    assert place_electrodes(flat, True, "day1.fif").origin.startswith("standard")


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda e: e.set_montage(None).rename_channels("X{}".format), "", "positions are missing"),
        (lambda e: e.pick(range(0, 64, 6)), "", "only 11 good electrodes"),
        (lambda e: e.crop(-0.02), "", "too little from before the pulse"),
        (lambda e: e.apply_function(lambda x: x * (e.times > 0)), "", "flat before the pulse"),
        (lambda e: e, "--at-ms 900", "--at-ms 900 lies outside"),
        (lambda e: e, "--event sham", "Name one of them with --event"),
        (lambda e: e, "--schedule tms-probe", "taken as clean"),
        (lambda e: e, "--forward day1-ave.fif", "cannot be used as an MNE forward model"),
        (lambda e: e, "--freesurfer .", "no FreeSurfer subject's folder"),
    ],
)
def test_unusable_input_is_refused(run, epochs, change, words, message, tmp_path):
    change(epochs.average()).save("day1-ave.fif")
    assert message in run(f"localize day1-ave.fif {words}", status=2).err
    assert not list(tmp_path.glob("*-sources"))
