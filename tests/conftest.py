import csv
import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from monitor.cli import main
from monitor.devices.amplifiers import lsl
from tests.ward import Ward

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
lsl.configure(loopback=True)


def pytest_configure(config):
    os.environ.setdefault("MNE_USE_NUMBA", "false")  # Compiling costs MNE more than it saves here.
    if config.getoption(
        "numprocesses"
    ):  # The workers inherit these, and fill the cores themselves.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(name, "1")


def pytest_collection_finish():
    """Spare the garbage collector from searching all that is imported, over and over."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_xdist_auto_num_workers():
    """One more than there are cores, since the tests of the live daemon mostly wait."""
    return min((os.cpu_count() or 1) + 1, 8)


@pytest.fixture(scope="session")
def data():
    """Other people's recordings and diaries, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("EXCITABILITY_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("real recordings are absent; name their folder in EXCITABILITY_TEST_DATA")
    return folder


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keep every test away from the user's own store."""
    monkeypatch.setenv("EXCITABILITY_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("LSLAPICFG", raising=False)  # Without it, LSL stays on loopback.
    return tmp_path / "home"


@pytest.fixture
def make_ward(home):
    wards = []

    def make(kind="stimjim", **changes):
        wards.append(Ward(home, kind, **changes))
        return wards[-1]

    yield make
    for ward in wards:
        ward.store.close()


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def rows(self):
        return list(csv.DictReader(self.out.splitlines()))


@pytest.fixture
def run(capsys):
    """Run the command line. Any exception that would be a traceback fails the test."""

    def call(words, *more, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([*words.split(), *map(str, more)])
        result = Run(stop.value.code, *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return call
