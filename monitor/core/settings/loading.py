"""Settings in TOML: found by name or path, checked, and refused in plain words."""

import difflib
import hashlib
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from monitor.core.errors import InputError
from monitor.core.text import decode, listing

MOST_BYTES = 2**20


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first number must be below the second; got {list(pair)}")
    return pair


def _in_hertz(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] < 0.1:
        raise ValueError(f"must start at 0.1 Hz or above; got {list(band)}")
    return band


Range = Annotated[tuple[float, float], AfterValidator(_rising)]
Band = Annotated[Range, AfterValidator(_in_hertz)]
Margin = Annotated[float, Field(ge=0, le=5)]
# Where a pulse depends on a number, `true` or "2" is not taken for one.
Positive = Annotated[float, Field(gt=0, strict=True)]
Count = Annotated[int, Field(gt=0, strict=True)]


def unknown(kind: str, name: str, known: list[str]) -> str:
    """Say that a name is unknown, and suggest the nearest."""
    close = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {listing(known, 30)}."
    return f"unknown {kind} {name!r}; {hint}"


class Settings(BaseModel):
    """A table of a settings file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(unknown("key", key, list(cls.model_fields)))
        return table


S = TypeVar("S", bound=Settings)


def shipped(kind: str) -> dict[str, Path]:
    """Give the shipped files of a kind ("schedule" or "model"), by name."""
    package = Path(__file__).parents[2]
    in_wheel = package / "shipped" / f"{kind}s"
    folder = in_wheel if in_wheel.is_dir() else package.parent / f"{kind}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(kind: str, name: str | Path) -> Path:
    """Give a shipped file by its name, or the user's own by its path."""
    known = shipped(kind)
    if str(name) in known:
        return known[str(name)]
    path = Path(name)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{path}: no such {kind} file. Check the path.")
    raise InputError(f"{unknown(kind, str(name), list(known))} A path to a TOML file works too.")


def read_table(path: Path) -> dict[str, Any]:
    """Read a schedule or a model. Its `name` is the file's, unless it gives one."""
    return {"name": path.stem} | read_toml(path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path}: settings may have {MOST_BYTES:,} bytes. Check the path.")
    text = decode(data).replace("\r\n", "\n").replace("\r", "\n")
    is_guess = not data.isascii() and decode(data) == data.decode("cp1252", "replace")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = _hint(text, str(error)) + " Also save the file as UTF-8." * is_guess
        raise InputError(f"{path}: not valid TOML: {error}. {hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or too deeply nested. Correct it.") from None
    if is_guess and (key := next(_keys_beyond_ascii(table), None)):
        raise InputError(
            f"{path}: it is not UTF-8, so the letters in {key} could be misread. Save it as UTF-8."
        )
    return table


def _hint(text: str, error: str) -> str:
    """Name what is likely wrong, without repeating the line, which may hold a secret."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if line.lstrip().startswith("```"):
        return "Delete the lines that start with ```."
    if any(unicodedata.category(each) in ("Zs", "Cf") for each in line.replace(" ", "")):
        return "That line has a no-break or invisible space. Type it anew."
    if "\\" in line:
        return "Put a Windows path in 'single quotes'."
    return "Text needs straight quotes, and numbers a decimal point."


def _keys_beyond_ascii(value: object, key: str = "") -> Iterator[str]:
    """Give the keys whose text depends on the code page. A description decides nothing."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _keys_beyond_ascii(each, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for each in value:
            yield from _keys_beyond_ascii(each, key)
    elif isinstance(value, str) and not value.isascii() and key != "description":
        yield key


def problems(error: ValidationError, within: str = "") -> str:
    """List what is wrong, each with its key and value."""
    lines = []
    for problem in error.errors():
        if problem["type"] == "too_short" and error.error_count() > 1:
            continue  # Entries that are wrong, or wait for a wrong table, do not count.
        key = ".".join(filter(None, [within, *(p for p in problem["loc"] if isinstance(p, str))]))
        if problem["type"] == "value_error":
            cause = str(problem["ctx"]["error"])
        elif problem["type"] == "missing":
            cause = "a value is missing"
        else:
            cause = f"{problem['msg'].replace('Input should', 'must')}; got {problem['input']!r}"
        lines.append(cause if cause.startswith(f"{key}.") or not key else f"{key}: {cause}")
    return "\n  ".join(lines)


def checked(kind: type[S], table: dict[str, Any], path: Path | str, context: Any = None) -> S:
    """Check a file's table."""
    try:
        return kind.model_validate(table, context=context)
    except ValidationError as error:
        raise InputError(f"{path}: {problems(error)}") from None


def digest(document: object) -> str:
    """Give a short, stable name for a JSON document."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:16]
