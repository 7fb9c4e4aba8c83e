import csv
import json
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from monitor.core.errors import InputError
from monitor.core.targets import TARGET
from monitor.research.imaging.anatomy import avoided
from monitor.research.imaging.confounds import read_confounds
from monitor.research.imaging.scans import open_scan
from monitor.research.imaging.targets import Request, find_targets
from monitor.simulation.scans import PATCH_MM, SEED_MM, resting_scan
from monitor.store.database import Store
from monitor.store.patients import require_patient
from monitor.store.profile import current_findings

SPHERE = ",".join(map(str, SEED_MM))
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    return resting_scan(np.random.default_rng(0), n_volumes=120)


@pytest.fixture(scope="module")
def bold(scan, tmp_path_factory):
    return saved(scan.bold, tmp_path_factory.mktemp("scan") / "rest.nii")


def saved(image, path, *, data=None, affine=None):
    data = np.asarray(image.dataobj) if data is None else data
    nib.Nifti1Image(data, image.affine if affine is None else affine, image.header).to_filename(
        path
    )
    return path


def places(path, seed=SPHERE, **options):
    result = find_targets(Request(path, str(seed), **options))
    return {name: result.anatomy.places_mm[index] for name, index in result.targets.items()}, result


def apart(first, second):
    return np.linalg.norm(np.subtract(first, second))


def test_a_scan_and_a_seed_give_targets_that_are_written_and_stored(
    run, scan, bold, home, tmp_path
):
    found = run("targets --json --patient P-1 --seed", saved(scan.seed, "=roi.nii.gz"), bold).json
    connected, control = found["connected"], found["control"]
    assert apart(connected["mni"], PATCH_MM) < 12
    assert apart(connected["mni"], control["mni"]) >= 25
    assert connected["p_corrected"] <= 0.05 < control["p_corrected"]
    assert control["mni"][0] < 0 and abs(control["depth_mm"] - connected["depth_mm"]) <= 3.1
    assert not avoided(np.array([control["mni"]]), 10).any()

    folder = tmp_path / "rest-targets"
    assert json.loads((folder / "targets.json").read_text()) == found
    rows = list(csv.DictReader((folder / "targets.csv").read_text().splitlines()))
    assert [[float(row[f"{axis}_mm"]) for axis in "xyz"] for row in rows] == [
        connected["mni"],
        control["mni"],
    ]
    for key, expected in (("map", connected["r"]), ("regions", 1)):
        image = nib.load(found["files"][key])
        voxel = nib.affines.apply_affine(np.linalg.inv(image.affine), connected["mni"])
        assert image.dataobj[*voxel.round().astype(int)] == pytest.approx(expected, abs=1e-3)
    assert (folder / "targets.png").read_bytes().startswith(b"\x89PNG")
    with Store(home).reading() as connection:
        stored = current_findings(connection, require_patient(connection, "P-1"), TARGET)
    expected = {"coordinates_mm": control["mni"], "space": "MNI", "file": "rest.nii"}
    assert expected.items() <= stored["control"].data.items()

    noise = resting_scan(np.random.default_rng(1), n_volumes=120, patches_mm=())
    again = run(f"targets --patient P-1 --seed {SPHERE}", saved(noise.bold, "rest.nii"))
    assert "No target: nothing is significantly connected" in again.out
    assert "the patient still has: connected, control" in again.err
    assert len((tmp_path / "rest-targets-2/targets.csv").read_text().splitlines()) == 1
    assert json.loads((folder / "targets.json").read_text()) == found


def test_the_order_of_the_voxels_changes_nothing(scan, bold, tmp_path):
    turned = scan.bold.as_reoriented([[2, -1], [0, -1], [1, 1]])
    found, result = places(saved(turned, tmp_path / "turned.nii"), saved(scan.seed, "roi.nii"))
    assert found["connected"].tolist() == places(bold, "roi.nii")[0]["connected"].tolist()
    assert any("resampled" in note for note in result.notes)


def test_a_patch_is_found_at_2_mm(tmp_path):
    fine = resting_scan(np.random.default_rng(2), voxel_mm=2, n_volumes=48, tr_s=6)
    found, _ = places(saved(fine.bold, tmp_path / "fine.nii"))
    assert apart(found["connected"], PATCH_MM) < 12


def test_motion_that_mimics_a_connection_is_removed(tmp_path):
    moved = resting_scan(np.random.default_rng(0), disturbed=True)
    table = pd.DataFrame(moved.motion, columns=MOTION)
    table = table.join(table.diff().add_suffix("_derivative1")).assign(framewise_displacement="n/a")
    table.to_csv("confounds.tsv", sep="\t", index=False, na_rep="n/a")
    path = saved(moved.bold, tmp_path / "moved.nii")
    found, result = places(path, confounds=tmp_path / "confounds.tsv")
    assert apart(found["connected"], PATCH_MM) < 12
    assert len(result.confounds) == 12
    decoy = result.anatomy.places_mm[:, 0] > 0
    assert result.found.p[decoy].min() > 0.05 >= places(path)[1].found.p[decoy].min()


@pytest.mark.parametrize(
    "patch", [(-60, -22, -8), (-20, 64, 8), (2, -52, 28), (30, -74, -36)], ids=str
)
def test_temporal_frontopolar_deep_and_cerebellar_patches_are_no_targets(patch, tmp_path):
    scan = resting_scan(np.random.default_rng(3), n_volumes=120, patches_mm=[patch], coupling=1)
    found, result = places(saved(scan.bold, tmp_path / "rest.nii"))
    assert not found
    assert "too deep or in an avoided region" in result.reason


def test_a_seed_smaller_than_a_voxel_survives_resampling(bold):
    nodule = np.zeros((5, 5, 5), np.uint8)
    nodule[3, 3, 3] = 1
    affine = nib.affines.from_matvec(np.eye(3), np.subtract(SEED_MM, 2))
    nib.Nifti1Image(nodule, affine).to_filename("nodule.nii")
    assert places(bold, "nodule.nii")[1].seed.shares.sum() == pytest.approx(1)


def test_a_shifted_scan_is_never_called_mni(run, scan):
    shift = np.array([10, 45, -30])
    affine = nib.affines.from_matvec(np.eye(3), shift) @ scan.bold.affine
    files = [saved(scan.seed, "roi.nii", affine=affine), saved(scan.bold, "own.nii", affine=affine)]
    found = run("targets --json --seed", *files).json
    assert (found["space"], found["connected"]["mni"]) == ("image", None)
    assert apart(found["connected"]["coordinates_mm"], PATCH_MM + shift) < 12
    assert not avoided(np.array([found["control"]["coordinates_mm"]]) - shift).any()
    assert "not in MNI space" in run("targets --space mni --seed", *files, status=2).err


def test_a_name_or_header_can_rule_mni_out(scan, tmp_path):
    named = saved(scan.bold, tmp_path / "sub-1_space-T1w_bold.nii")
    assert places(named)[1].anatomy.space == "image"
    image = nib.load(named)
    image.set_sform(image.affine, "scanner")
    image.to_filename(path := tmp_path / "rest.nii")
    assert places(path)[1].anatomy.space == "image"
    assert places(path, space="MNI")[1].anatomy.space == "MNI"


def tiny(path, step=2.0, unit="sec", shape=(4, 4, 4, 120)):
    image = nib.Nifti1Image(np.ones(shape, np.float32), np.diag([4, 4, 4, 1]))
    image.header["pixdim"][4] = step
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(path)
    return path


def test_the_repetition_time_comes_from_the_option_the_side_file_or_the_header(tmp_path):
    path, notes = tiny(tmp_path / "rest.nii.gz", 2500, "msec"), []
    assert open_scan(path, None, notes).tr_s == 2.5
    (tmp_path / "rest.json").write_text('{"RepetitionTime": 0.8}')
    assert open_scan(path, None, notes).tr_s == 0.8
    assert notes == ["the repetition time is 0.8 s by rest.json; the header has 2.5 s"]
    assert open_scan(path, 3, notes).tr_s == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (4, 4, 4)}, "it is a 3-D image"),
        ({"step": 0}, "repetition time is missing"),
        ({"step": 1, "unit": "unknown"}, "repetition time is missing"),
        ({"step": 2000}, "repetition time of 2000 s"),
        ({"shape": (4, 4, 4, 30)}, "too few volumes"),
        ({"shape": (4, 4, 4, 1)}, "too few volumes"),
        ({}, "no voxel changes"),
    ],
)
def test_unusable_scans_are_refused(run, changes, message, tmp_path):
    error = run("targets --seed 0,0,0", tiny("bad.nii", **changes), status=2).err
    assert "bad.nii" in error and message in error
    assert not list(tmp_path.glob("*-targets"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--seed empty.nii", "empty.nii: the seed is empty"),
        ("--seed 85,90,90", "outside the brain"),
        ("--seed 500,0,0", "outside the brain"),
        ("--seed 1,2", "cannot read '1,2'"),
        ("--seed 1,2,3 --radius 0", "radius must be over 0"),
        ("--seed absent.nii", "absent.nii: no such file"),
        ("--seed short.txt", "short.txt: it cannot be read as a NIfTI image"),
        ("--seed 1,2,3 --confounds short.txt", "119 rows, and the scan has 120 volumes"),
        ("--seed 1,2,3 --confounds many.txt", "too few volumes"),
        ("--seed 1,2,3 --output short.txt/a", "short.txt: it is a file"),
    ],
)
def test_unusable_options_are_refused(run, scan, bold, words, message):
    saved(scan.seed, "empty.nii", data=np.zeros(scan.seed.shape, np.uint8))
    np.savetxt("short.txt", scan.motion[1:])
    np.savetxt("many.txt", np.random.default_rng(0).normal(size=(120, 36)))
    assert message in run(f"targets {words}", bold, status=2).err


def test_a_truncated_scan_is_refused(run, bold, tmp_path):
    (tmp_path / "cut.nii").write_bytes(bold.read_bytes()[:2_000_000])
    assert "cut.nii: it cannot be read" in run("targets cut.nii --seed 0,0,0", status=2).err


@pytest.mark.parametrize(
    "text",
    [
        " 1  4\n 2  5\n 3  7\n",
        "a,b\n1,4\n2,5\n3,7",
        ",0,1\n0,1,4\n1,2,5\n2,3,7",
        "a;b\n1,0;4\n2;5\n3;7",
    ],
)
def test_confounds_are_read_as_tools_write_them(text, tmp_path):
    (path := tmp_path / "table").write_text(text)
    assert np.array([*read_confounds(path, 3).values()]).tolist() == [[1, 2, 3], [4, 5, 7]]


def test_a_gap_in_a_confound_is_refused(tmp_path):
    (path := tmp_path / "table").write_text("a,b\n1,4\n2,n/a\n3,7")
    with pytest.raises(InputError, match="'b' is 'n/a' at volume 2"):
        read_confounds(path, 3)


@pytest.mark.parametrize("words", ["targets rest.nii --seed 0,0,0", "localize day1.edf"])
def test_without_the_extra_the_commands_say_how_to_install_it(run, monkeypatch, words):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    assert "pip install 'excitability-monitor[imaging]'" in run(words, status=2).err
