"""Imaging on simulated data: `python -m benchmarks.imaging [speed] [patches] [null] [dipoles]`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from nilearn import signal

from monitor.research.imaging.anatomy import avoided, template
from monitor.research.imaging.connectivity import ALPHA
from monitor.research.imaging.electrodes import Channel, place_electrodes
from monitor.research.imaging.heads import spherical_head
from monitor.research.imaging.sources import Response, estimate_sources
from monitor.research.imaging.targets import Request, Targeting, find_targets
from monitor.simulation import dipoles
from monitor.simulation.scans import SEED_MM, resting_scan

# The usual seed map, without a test, targets or a figure.
_PLAIN = """
import sys, numpy as np
from nilearn import datasets, image, maskers
bold, seed, motion, output = sys.argv[1:]
confounds = np.hstack([image.high_variance_confounds(bold), np.loadtxt(motion)])
how = dict(detrend=True, standardize="zscore_sample", low_pass=0.1, high_pass=0.01, t_r=2)
brain = maskers.NiftiMasker(datasets.load_mni152_brain_mask(2), smoothing_fwhm=6, **how)
voxels = brain.fit_transform(bold, confounds=confounds)
series = maskers.NiftiLabelsMasker(seed, **how).fit_transform(bold, confounds=confounds)
brain.inverse_transform(series.ravel() @ voxels / (len(voxels) - 1)).to_filename(output)
"""
# A child's peak memory starts at its parent's, so a small parent stands between.
_WATCH = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _cost(*arguments: object) -> tuple[float, float]:
    """Give a Python process's seconds, and its peak memory in GiB."""
    start, command = time.perf_counter(), [sys.executable, "-c", _WATCH, *map(str, arguments)]
    peak = int(subprocess.run(command, capture_output=True, check=True).stdout)
    return time.perf_counter() - start, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def speed(folder: Path) -> bool:
    scan = resting_scan(np.random.default_rng(0), voxel_mm=2, disturbed=True)
    bold, seed, motion = (folder / name for name in ("rest.nii.gz", "seed.nii", "motion.txt"))
    scan.bold.to_filename(bold)
    scan.seed.to_filename(seed)
    np.savetxt(motion, scan.motion)
    options = "--seed", seed, "--confounds", motion, "--output", folder
    ours = _cost("-m", "monitor", "targets", bold, *options)
    plain = _cost("-c", _PLAIN, bold, seed, motion, folder / "plain.nii.gz")
    names = "connectivity.nii.gz", "plain.nii.gz"
    maps = [nib.load(folder / name).get_fdata().squeeze() for name in names]
    both = np.all(maps, axis=0)
    print("| 2 mm, 200 volumes | Seconds | GiB |\n|---|---|---|")
    for name, (seconds, gib) in (("`targets`", ours), ("Plain nilearn", plain)):
        print(f"| {name} | {seconds:.1f} | {gib:.2f} |")
    print(f"The two maps correlate at {np.corrcoef(maps[0][both], maps[1][both])[0, 1]:.2f}.")
    return ours[0] < 120 and ours[1] < 4


def _targets(folder: Path, bold: Any, motion: Any = None) -> Targeting:
    bold.to_filename(folder / "rest.nii")
    table = None
    if motion is not None:
        np.savetxt(table := folder / "motion.txt", motion)
    return find_targets(Request(folder / "rest.nii", ",".join(map(str, SEED_MM)), None, table))


def patches(folder: Path) -> bool:
    rng, known, passed = np.random.default_rng(1), template(), True
    places = known.brain.places()
    depth, grey = known.depth.at(places), known.grey.at(places)
    places = places[(depth > 5) & (depth < 15) & (grey > 0.5) & ~avoided(places, 5)]
    print("| Scan | Runs | Found | Median error, mm | Largest |\n|---|---|---|---|---|")
    for voxel_mm, runs, disturbed, coupling in (
        (4, 20, False, 0.7),
        (4, 20, True, 0.7),
        (4, 20, False, 0.3),
        (2, 4, False, 0.7),
        (2, 4, True, 0.7),
    ):
        errors = []
        for place in rng.choice(places, runs):
            scan = resting_scan(
                rng, voxel_mm=voxel_mm, patches_mm=[place], disturbed=disturbed, coupling=coupling
            )
            bold = scan.bold.as_reoriented([[0, -1], [1, -1], [2, 1]]) if disturbed else scan.bold
            result = _targets(folder, bold, scan.motion if disturbed else None)
            if (index := result.targets.get("connected")) is not None:
                errors.append(np.linalg.norm(result.anatomy.places_mm[index] - place))
        kind = f"{voxel_mm} mm, coupling {coupling}" + ", flipped, drift and motion" * disturbed
        median, largest = np.percentile(errors or np.nan, [50, 100])
        print(f"| {kind} | {runs} | {len(errors)} | {median:.1f} | {largest:.1f} |", flush=True)
        passed &= coupling < 0.7 or (len(errors) == runs and largest < 12)
    return passed


def _denoised(rng: np.random.Generator, bold: Any) -> Any:
    """Regress 36 slow confounds out beforehand, as a denoising pipeline might."""
    data = np.asarray(bold.dataobj)
    brain, confounds = data[..., 0] > 0, rng.standard_normal((data.shape[3], 36))
    for row in range(1, len(confounds)):
        confounds[row] += 0.8 * confounds[row - 1]
    data[brain] = signal.clean(data[brain].T, confounds=confounds, standardize=None).T
    return nib.Nifti1Image(data, bold.affine, bold.header)


def null(folder: Path, runs: int = 100) -> bool:
    rng, total = np.random.default_rng(2), 0
    cases: dict[str, dict[str, Any]] = {
        "Autocorrelation 0.2 to 0.6": {},
        "Autocorrelation 0.5 to 0.9": {"memory": (0.5, 0.9)},
        "Drift and motion, with its table": {"disturbed": True},
        "White, 64 volumes 6 s apart": {"n_volumes": 64, "tr_s": 6, "memory": (0, 0)},
        "Denoised beforehand": {},
    }
    print(f"| Noise, {runs} scans each | Any significant voxel | A target |\n|---|---|---|")
    for name, options in cases.items():
        voxels = named = 0
        for _ in range(runs):
            scan = resting_scan(rng, patches_mm=(), **options)
            bold = _denoised(rng, scan.bold) if name.startswith("Denoised") else scan.bold
            result = _targets(folder, bold, scan.motion if "disturbed" in options else None)
            voxels += int(result.found.p.min() <= ALPHA)
            named += bool(result.targets)
        print(f"| {name} | {voxels} | {named} |", flush=True)
        total += named
    return total <= ALPHA * runs * len(cases)


def located(_: Path, runs: int = 30) -> bool:
    """Put dipoles 15 mm under the upper inner skull, each with 6 µV of GMFP, and invert them."""
    rng, info = np.random.default_rng(3), dipoles.cap(500)
    skull = 1000 * dipoles.conductor()["surfs"][-1]["rr"]
    places = rng.choice(skull[skull[:, 2] > 20], runs, replace=False)
    outward = places - skull.mean(axis=0)
    places -= 15 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    gains = dipoles.forward_model(info, places)["sol"]["data"].reshape(-1, runs, 3)
    patterns = np.einsum("cdk,dk->dc", gains, rng.standard_normal((runs, 3)))
    channels = [Channel(each["ch_name"], each["ch_name"], each["loc"][:3]) for each in info["chs"]]
    head = spherical_head(place_electrodes(channels, True, "simulated"))
    errors: dict[str, list[float]] = {name: [] for name in ("eLORETA", "sLORETA", "dSPM", "MNE")}
    false = 0
    for place, pattern in zip(places, patterns, strict=True):
        epochs = mne.Epochs(dipoles.evoked_recording(rng, []), tmin=-0.5, tmax=0.7, preload=True)
        response = Response(epochs.get_data(), 500, -0.5, epochs.ch_names, len(epochs))
        false += bool(estimate_sources(response, head, "MNE").peaks)
        course = np.exp(-0.5 * ((epochs.times - 0.1) / 0.015) ** 2)
        response.data[:] += 6e-6 * np.outer(pattern / pattern.std(), course)
        for method, each in errors.items():
            peak = max(estimate_sources(response, head, method).peaks, key=lambda p: p.gmfp_v)
            found = head.coordinates_mm(peak.source)["head"]
            each.append(float(np.linalg.norm(found - dipoles.head_mm(place))))
    print(f"| Method | Median error, mm | Largest | Within 20 mm, of {runs} |\n|---|---|---|---|")
    for method, each in errors.items():
        print(
            f"| {method} | {np.median(each):.1f} | {max(each):.1f} | {sum(e < 20 for e in each)} |"
        )
    print(f"Without a dipole, {false} of {runs} averages had a peak.")
    return max(errors["eLORETA"]) < 20


def main() -> int:
    parts: dict[str, Callable[[Path], bool]]
    parts = {"speed": speed, "patches": patches, "null": null, "dipoles": located}
    passed = []
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        for name in sys.argv[1:] or parts:
            passed.append(parts[name](Path(folder)))
            print(flush=True)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
