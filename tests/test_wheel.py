"""The wheel holds all that the package has. `.ci/installs` installs and runs it."""

import zipfile

from hatchling.builders.wheel import WheelBuilder

from tests.paths import ROOT


def files(folder):
    return {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_the_wheel_holds_the_package_its_schedules_and_its_models(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    shipped = {f"monitor/shipped/{name}" for name in files("schedules") | files("models")}
    assert held == files("monitor") | shipped
