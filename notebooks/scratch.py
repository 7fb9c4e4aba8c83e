"""What the notebooks share: the command line, run in a temporary folder with its own store."""

import contextlib
import io
import json
import shlex
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from monitor.cli import main


class Scratch:
    """Each `words` is what you would type after `excitability` in a shell."""

    def __init__(self):
        self._temporary = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.folder = Path(self._temporary.name)

    def output(self, words):
        """Give a command's stdout. Its notes and warnings still show, and a failure raises."""
        with contextlib.chdir(self.folder), contextlib.redirect_stdout(io.StringIO()) as output:
            try:
                main(["--home", str(self.folder / "home"), *shlex.split(words)])
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"excitability {words}: exit status {stop.code}") from None
        return output.getvalue()

    def run(self, words):
        print(self.output(words), end="")

    def json(self, words):
        return json.loads(self.output(f"{words} --json"))

    def table(self, words):
        return pd.read_csv(io.StringIO(self.output(words)))

    def save(self, raw, name):
        """Write an MNE recording as FIF, where an amplifier would have left its file."""
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        raw.save(self.folder / name, buffer_size_sec=30, verbose="error")

    def show(self, pattern):
        """Draw the one picture whose name matches."""
        (file,) = self.folder.glob(pattern)
        picture = plt.imread(file)
        height, width = picture.shape[:2]
        figure = plt.figure(figsize=(width / 130, height / 130), dpi=130)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.imshow(picture)
        axes.set_axis_off()
        return figure

    def close(self):
        self._temporary.cleanup()
