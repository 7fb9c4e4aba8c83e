"""Do what the contributor's page says to a copy of the package: add one file and one line."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from datetime import UTC, datetime

from tests.manual import code_blocks, section, shell_lines
from tests.paths import ROOT

NOW = datetime(2024, 7, 9, 6, tzinfo=UTC)
# One process runs all the commands, since starting it costs more than they do.
RUNNER = f"""
import datetime, json, sys
from monitor.core import clock
clock.now = lambda: {NOW!r}
from monitor.cli import main
for words in json.loads(sys.argv[1]):
    try:
        main(words)
    except SystemExit as stop:
        assert not stop.code, words
    print(end="\\f")
"""


def follow(heading, folder):
    """Make a section's edits, save its files and run its commands. Give what each printed."""
    text = section("docs/contributing.md", heading)
    for name in ("monitor", "schedules", "models"):
        shutil.copytree(ROOT / name, folder / name)  # With its compiled kernels.
    (_, source, target), *commands = map(shlex.split, shell_lines(text))
    shutil.copy(ROOT / source, folder / target)
    table = folder / re.search(r"the table in `(.*?)`", text)[1]
    (line,) = "".join(code_blocks(text, "python")).splitlines()
    table.write_text(table.read_text("utf-8").replace("= {\n", f"= {{\n{line}\n", 1), "utf-8")
    names = re.findall(r"Save this as `(.*?)`", text)
    for name, content in zip(names, code_blocks(text, "toml"), strict=True):
        (folder / name).write_text(content, "utf-8")
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", RUNNER, json.dumps([c[1:] for c in commands])],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return dict(zip((c[1] for c in commands), done.stdout.split("\f")[:-1], strict=True))
