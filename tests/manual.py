"""Read the manual's commands, and run them in a shell as a reader would."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import Run
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(text, language):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```$", text, re.MULTILINE | re.DOTALL)


def section(page, heading):
    """Give the text under a `##` heading, with that of its subheadings."""
    text = (ROOT / page).read_text("utf-8")
    _, found, rest = text.partition(f"\n## {heading}\n")
    assert found, f"{page} has no section {heading!r}"
    return rest.partition("\n## ")[0]


def shell_lines(text):
    """Give the commands of the `sh` blocks, without their comments."""
    lines = "".join(code_blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [line for each in lines if (line := re.sub(r"(^|\s)#.*", "", each).strip())]


class Walk:
    """Run the commands of some sections in their order. None may be left out."""

    def __init__(self, page, *headings, folder):
        if not shutil.which("bash"):
            pytest.skip("the manual's commands need bash")
        self.left = [line for each in headings for line in shell_lines(section(page, each))]
        self.folder = folder
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.environment = os.environ | {"PATH": path}
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        for process in self._started:
            process.kill()
            process.communicate()
        assert error or not self.left, f"not run: {self.left}"

    def _take(self, words):
        line = self.left.pop(0)
        assert words in line, f"the manual's next command is {line!r}"
        return line

    def run(self, words, *, status=0, typed=""):
        """Run the next command, which must hold `words`. What it exports is kept."""
        line, kept = self._take(words), self.folder / ".environment"
        script = f'{line}\nstatus=$?; env -0 > "$1"; exit $status'
        done = subprocess.run(
            ["bash", "-c", script, "bash", kept],
            cwd=self.folder,
            env=self.environment,
            input=typed,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == status, f"{line}\n{done.stdout}{done.stderr}"
        self.environment = dict(pair.split("=", 1) for pair in kept.read_text().split("\0")[:-1])
        return Run(done.returncode, done.stdout, done.stderr)

    def start(self, words, **options):
        """Start the next command, as in another terminal. `options` go to `Popen`."""
        command = ["bash", "-c", f"exec {self._take(words).removesuffix('&')}"]
        process = subprocess.Popen(
            command, cwd=self.folder, env=self.environment, text=True, **options
        )
        self._started.append(process)
        return process
