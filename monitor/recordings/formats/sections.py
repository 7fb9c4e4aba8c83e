"""Headers of `[Sections]` and `key=value` lines, and the data files that they name."""

import re
from pathlib import Path, PureWindowsPath

from monitor.core.errors import RecordingError
from monitor.core.text import decode
from monitor.recordings import limits


class Sections:
    """A header. The names of sections and keys are in lower case."""

    def __init__(self, path: Path) -> None:
        limits.check_header(path)
        text = decode(path.read_bytes()).rstrip("\0\x1a")
        self.ends_in_line = not text.endswith(("\n", "\r"))  # It may still be being written.
        self._lines: dict[str, list[str]] = {}
        lines: list[str] = []
        for count, match in enumerate(re.finditer(r"[^\r\n]+", text)):
            if count > 2 * limits.MARKERS:
                limits.check(path, count, 2 * limits.MARKERS, "or more lines")
            line = match[0].strip()
            if line.startswith("["):
                lines = self._lines.setdefault(line.strip("[] ").casefold(), [])
            elif line and not line.startswith(";"):
                lines.append(line)

    def lines(self, section: str) -> list[str]:
        return self._lines.get(section, [])

    def pairs(self, section: str) -> list[tuple[str, str]]:
        """Give a section's keys, as they are written, and values. A key may come twice."""
        parts = (line.partition("=") for line in self.lines(section))
        return [(key.strip(), value.strip()) for key, sign, value in parts if sign]

    def table(self, section: str) -> dict[str, str]:
        return {key.casefold(): value for key, value in self.pairs(section)}


def candidates(header: Path, written: str) -> tuple[Path, Path]:
    """Give a file as the header names it, and as it is called if both were renamed."""
    name = PureWindowsPath(written.replace("$b", header.stem).strip('"')).name
    if name in ("", ".", "..") or "\0" in name:
        raise RecordingError(f"{header}: {written[:80]!r} is no file's name. Correct the header.")
    return header.with_name(name), header.with_name(header.stem + PureWindowsPath(name).suffix)


def companion(header: Path, written: str) -> Path:
    """Find a header's data or marker file beside it, also where they were renamed together."""
    wanted = candidates(header, written)
    named, renamed = (path if path.is_file() else None for path in wanted)
    if not named or not renamed:  # Windows does not mind the letters' case.
        beside = {path.name.casefold(): path for path in header.parent.iterdir()}
        named, renamed = (beside.get(path.name.casefold()) for path in wanted)
    if named and renamed and not named.samefile(renamed):
        raise RecordingError(
            f"{header}: the header names {named.name}, but {renamed.name} is there too. "
            "Correct the file names in the header."
        )
    if (found := named or renamed) and found.is_file():
        return found
    raise RecordingError(
        f"{header}: its file {wanted[0].name} is missing. Copy it beside the header."
    )
