"""The wheel holds the schedules, models, migrations and site files, and works by itself."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder


def test_demo_from_an_unpacked_wheel(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, *arguments], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    where = python(
        "-c",
        "from monitor.core.settings.loading import *; print(locate('model', 'seizure-daily'))",
    )
    assert Path(where.strip()).is_relative_to(tmp_path / "site")
    assert "simulated" in python("-m", "monitor", "demo", "--days", "1")
    assert "rpci" in python("-m", "monitor", "export", "features", "--patient", "demo")
    python("-m", "monitor", "init", "--simulated")
    assert "StimJim" in python("-m", "monitor", "check")
