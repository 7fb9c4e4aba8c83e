"""Stores of released formats, and what was read from them then.

`python -m tests.store.frozen` adds today's format to `formats/`, from simulated data. Those that
are there stand for labs' real stores, so they are never made again.
"""

import csv
import gzip
import html
import io
import json
import re
import sqlite3
import sys
import tempfile
from contextlib import closing, redirect_stdout
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import sqlalchemy as sa

from monitor.cli import main
from monitor.core import clock
from monitor.core.settings.loading import locate
from monitor.store.database import Store
from monitor.store.exports import EXPORTS
from monitor.store.files import FILE_NAME, revisions
from monitor.store.history import all_patients
from monitor.store.profile import Finding
from monitor.store.schema import blocks, details, series
from tests.synthetic import eeg
from tests.ward import START, Ward

FOLDER = Path(__file__).with_name("formats")
NOW = START + timedelta(hours=3)
_DAYS = 40


def thaw(revision, home):
    """Make a home folder with the store of that format."""
    home.mkdir(mode=0o700, exist_ok=True)
    with closing(sqlite3.connect(home / FILE_NAME)) as connection:
        connection.executescript(_unzipped(FOLDER / f"{revision}.sql.gz"))
        connection.execute("PRAGMA journal_mode = WAL")
    return home


def recorded(revision):
    return json.loads(_unzipped(FOLDER / f"{revision}.json.gz"))


def exports(home, patient):
    """Give every table that `export` prints of a patient, with the arrays."""
    query = sa.select(details.c.name).distinct().select_from(details.join(blocks).join(series))
    with Store(home).reading() as connection:
        arrays = sorted(connection.scalars(query.where(series.c.patient == patient)))
    tables = [*EXPORTS, *(f"details --feature {name}" for name in arrays)]
    texts = {each: command(home, f"export {each} --patient {patient}") for each in tables}
    return {name: [*csv.reader(io.StringIO(text))] for name, text in texts.items()}


def read_out(home, scratch):
    """Give each patient's exports, and the numbers and curves of their report."""
    with Store(home).reading() as connection:
        names = [patient.id for patient in all_patients(connection)]
    read = {}
    for name in names:
        command(home, f"report --patient {name} --output", scratch / "report.html")
        page = (scratch / "report.html").read_text("utf-8")
        read[name] = {
            "exports": exports(home, name),
            "report": _numbers(page),
            "figure": _curves(page),
        }
    return read


def command(home, words, *more):
    with redirect_stdout(io.StringIO()) as out, mock.patch.object(clock, "now", lambda: NOW):
        try:
            main([*words.split(), *map(str, more), "--home", str(home)])
        except SystemExit as stop:
            assert not stop.code, words
    return out.getvalue()


def _numbers(page):
    """The words around them may change, and so may the versions."""
    body = page[page.index("<main>") : page.index("<h2>Versions")]
    body = re.sub(r"data-figure='[^']*'", "", body)
    facts = re.findall(r"<(td|li|dd)\b[^>]*>(.*?)</\1>", body, re.S)
    texts = (html.unescape(re.sub(r"<[^>]*>", " ", text)) for _, text in facts)
    return [
        number
        for text in texts
        if "and others" not in text  # The methods' sources.
        for number in re.findall(r"-?\d+(?:[.:-]\d+)*", text)
    ]


def _curves(page):
    figure = json.loads(html.unescape(re.search(r"data-figure='([^']*)'", page)[1]))
    return [[trace["x"], trace["y"]] for trace in figure["data"] if "y" in trace]


def _unzipped(path):
    return gzip.decompress(path.read_bytes()).decode()


def _fill(lab):
    """A bed with a fault, and a migraine patient with a diary, a recording and imported values."""
    home = lab / "home"
    ward = Ward(home, "stimjim", stimulus={"count": 12}, timing={"every_s": 30})
    ward.add(Finding("latency", "example", START, {"delay_s": 0.01, "sfreq": 250.0}))
    ward.arm()
    ward.after_pulses(27, lambda: setattr(ward.amplifier, "trouble", "lost"))
    ward.run(100)
    ward.worker.work()
    ward.bed.close()
    ward.store.close()
    rng, first = np.random.default_rng(0), START - timedelta(_DAYS)
    days = [first + timedelta(day) for day in range(_DAYS)]
    struck = rng.random(_DAYS) < 0.3
    values = 0.3 + 0.1 * np.roll(struck, -1) + 0.02 * rng.normal(size=_DAYS)
    rows = (f"{day.isoformat()},rpci,{v:.4f},0.02" for day, v in zip(days, values, strict=True))
    (lab / "values.csv").write_text("\n".join(["time,feature,value,se", *rows]))
    onsets = [str(day.date()) for day, has_one in zip(days, struck, strict=True) if has_one]
    (lab / "diary.csv").write_text("\n".join(["onset", *onsets[:-1], f"{onsets[-1]}T07:30"]))
    own = "--patient P-2 --timezone Asia/Kolkata"
    command(home, f"series import {own}", lab / "values.csv")
    command(home, f"diary import {own}", lab / "diary.csv")
    eeg(24).edf(lab / "flashes.edf", start=(START - timedelta(1)).replace(tzinfo=None))
    schedule = locate("schedule", "visual-evoked").read_text("utf-8") + "\n[features.evoked]\n"
    (lab / "own.toml").write_text(schedule, "utf-8")
    command(home, f"backfill {own} --jobs 1 --schedule", lab / "own.toml", lab / "flashes.edf")
    command(home, "forecast --patient P-2 --model migraine-daily")
    return home


def _freeze():
    revision = revisions()[-1]
    if (FOLDER / f"{revision}.sql.gz").exists():
        sys.exit(f"Format {revision} is frozen already.")
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        lab = Path(folder).resolve()
        with closing(sqlite3.connect(_fill(lab) / FILE_NAME)) as connection:
            text = "\n".join(connection.iterdump()).replace(str(lab), "/lab")
        (FOLDER / f"{revision}.sql.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
        read = json.dumps(read_out(thaw(revision, lab / "thawed"), lab))
        (FOLDER / f"{revision}.json.gz").write_bytes(gzip.compress(read.encode(), mtime=0))


if __name__ == "__main__":
    _freeze()
