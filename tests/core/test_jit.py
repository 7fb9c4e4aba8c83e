"""Kernels in a fresh process: the disk cache, other processors, and threads."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks import reference
from monitor import features

SCRIPT = """
import numpy as np
from monitor import features
from monitor.features.fourier import _transform
noise = np.random.default_rng(0).normal(size=(9, 5, 750))
print(features.phase_clustering(noise, 250, -0.5).nnei, len(_transform.stats.cache_hits))
"""
NOISE = np.random.default_rng(0).normal(size=(9, 5, 750))
NNEI = reference.phase_clustering(NOISE, 250, -0.5)[1]


def fresh(script=SCRIPT, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return [float(word) for word in done.stdout.split()]


def test_cache_is_written_then_used_and_a_damaged_one_is_survived(tmp_path):
    assert fresh(NUMBA_CACHE_DIR=tmp_path) == pytest.approx([NNEI, 0])
    assert fresh(NUMBA_CACHE_DIR=tmp_path) == pytest.approx([NNEI, 1])
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert fresh(NUMBA_CACHE_DIR=tmp_path) == pytest.approx([NNEI, 0])


def test_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not stop root, so the only place offered lies under a plain file.
    (tmp_path / "file").touch()
    only = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert fresh(NUMBA_CACHE_DIR=tmp_path / "file" / "cache", **only) == pytest.approx([NNEI, 0])


def test_narrow_vectors_of_a_plain_processor_give_the_same_values(tmp_path):
    script = SCRIPT + "\n".join(
        f"print(features.{name}(noise, 250, -0.5).mean)" for name in ("phase_variance", "coherence")
    )
    expected = [
        each(NOISE, 250, -0.5)[0] for each in (reference.phase_variance, reference.coherence)
    ]
    found = fresh(script, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=tmp_path)
    assert found == pytest.approx([NNEI, 0, *expected], abs=1e-4)


def test_several_threads_may_call_at_once():
    blocks = np.random.default_rng(0).normal(size=(8, 40, 16, 750))
    expected = [features.coherence(block, 250, -0.5).mean for block in blocks]
    with ThreadPoolExecutor(4) as pool:
        assert (
            list(pool.map(lambda block: features.coherence(block, 250, -0.5).mean, blocks))
            == expected
        )
