"""Diaries and series in xlsx workbooks."""

import re
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from monitor import InputError
from monitor.core.imported import Label
from monitor.recordings import limits
from monitor.recordings.tables import sheets
from monitor.recordings.tables.diary import read_diary
from monitor.recordings.tables.series import read_series

ZONE = ZoneInfo("UTC")
ARGUMENTS = sheets.ImportOptions(ZONE, ZONE, "17"), datetime(2025, 1, 1, tzinfo=UTC)
DAY, ONSET = date(2024, 2, 1), datetime(2024, 2, 1, 23, 10)
SERIES = ["time", "feature", "value", "se"]


@pytest.fixture
def book(tmp_path):
    def save(*tables, hidden=(), formats=(), xml=()):
        """Write a sheet for each table. `xml` edits the result, as other programs would have it."""
        workbook, path = openpyxl.Workbook(), tmp_path / "Book.XLSX"
        workbook.remove(workbook.active)
        for index, rows in enumerate(tables):
            sheet = workbook.create_sheet(f"s{index}")
            sheet.sheet_state = "hidden" if index in hidden else "visible"
            for row in rows:
                sheet.append(row)
            for cell, number_format in formats:
                sheet[cell].number_format = number_format
        workbook.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        for old, new in xml:
            assert any(re.search(old, text) for text in parts.values())
            parts = {name: re.sub(old, new, text) for name, text in parts.items()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, text)
        return path

    return save


def onsets(path):
    found = (attack.onset(ZONE) for attack in read_diary(path, *ARGUMENTS)[0].attacks)
    return [each.replace(tzinfo=None) if isinstance(each, datetime) else each for each in found]


def values(path):
    (block,) = read_series(path, *ARGUMENTS)[0][Label()].values()
    return {name: (value.value, value.se) for name, value in block.values.items()}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([["My diary"], [], [None, "Onset"], [None, ONSET], [], [None, DAY]], [DAY, ONSET]),
        ([["Date", "Time"], [DAY, time(23, 10)]], [ONSET]),
        ([["Date", "Time"], [datetime(2024, 2, 1), timedelta(hours=23, minutes=10)]], [ONSET]),
        ([["Date", "Time"], [datetime(2024, 2, 1), None]], [DAY]),
        ([["date", "seizure"], [DAY, True], [date(2024, 2, 2), False]], [DAY]),
        ([["patient", "onset"], [17.0, "1 Feb 2024 23:10"], [18, DAY]], [ONSET]),
        ([["onset"], [ONSET - timedelta(milliseconds=3)]], [ONSET]),
    ],
)
def test_cells_of_a_diary(book, rows, expected):
    assert onsets(book(rows)) == expected


def test_times_that_a_format_hides_are_kept(book):
    times = [datetime(2024, 2, 1), ONSET]
    path = book([["onset"], *zip(times)], formats=[("A2", "DD/MM/YYYY"), ("A3", "DD/MM/YYYY")])
    assert onsets(path) == times


def test_numbers_keep_their_digits_whatever_size_the_sheet_claims(book):
    rows = [SERIES, [ONSET, "a", 1.234, 1e-7], [ONSET, "b", "0,5", None, "a remark"]]
    path = book(rows, formats=[("C2", "0.0")], xml=[('dimension ref=".*?"', 'dimension ref="A1"')])
    assert values(path) == {"a": (1.234, 1e-7), "b": (0.5, None)}


def test_formulas_give_their_saved_results(book):
    rows = [SERIES, [ONSET, "a", "=1/4", '=""'], [ONSET, "b", "=1-1"]]
    saved = [
        (r"1/4</f><v( ?/|></v)>", "1/4</f><v>0.25</v>"),
        (r"1-1</f><v( ?/|></v)>", "1-1</f><v>0</v>"),
        ('<c r="D2"', '<c r="D2" t="str"'),
        ('fullCalcOnLoad="1"', ""),
    ]
    assert values(book(rows, xml=saved)) == {"a": (0.25, None), "b": (0, None)}
    for edits, line in ([], 2), (saved[:3], 3):  # No result, and a 0 that stands in for one.
        with pytest.raises(InputError, match=f"line {line} .* open the workbook and save it"):
            values(book(rows, xml=edits))


def test_the_one_fitting_sheet_is_read(book):
    diary, other = [["onset"], [ONSET]], [["date", "drug"], [DAY, "x"]]
    path = book(
        [["Read me"], ["Onset", "When it began"]], [], diary, [["onset"]], other, hidden=[4]
    )
    assert onsets(path) == [ONSET]
    assert "read the sheet 's2', and no other" in read_diary(path, *ARGUMENTS)[1]
    with pytest.raises(InputError, match=r"'s0', 's1' all have a fitting header\. Save"):
        onsets(book(diary, other))
    with pytest.raises(InputError, match="no line has the headings"):
        values(book(diary, other))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.xls", b"onset\n2024-01-01", "Save the sheet as xlsx or CSV"),
        ("d.ODS", b"PK\x03\x04", "Save the sheet as xlsx or CSV"),
        ("d.xlsx", b"\xd0\xcf\x11\xe0", "without a password"),
        ("d.xlsx", b"PK\x03\x04cut", "damaged"),
        ("d.xlsx", b"", "it is empty"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        onsets(tmp_path / name)


@pytest.mark.parametrize(("limit", "what"), [(1000, "bytes,"), (10_000, "bytes when unpacked")])
def test_limits_on_size(tmp_path, monkeypatch, limit, what):
    book = openpyxl.Workbook()
    book.active.append(["onset"])
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "TABLE_BYTES", limit)
    with pytest.raises(InputError, match=rf"a\.xlsx: it has [\d,]+ {what}"):
        sheets.read_sheet(tmp_path / "a.xlsx", len, "")
