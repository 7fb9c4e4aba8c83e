"""Series as spreadsheets and programs save them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from monitor import InputError
from monitor.core.imported import Label
from monitor.recordings.tables.series import read_series
from monitor.recordings.tables.sheets import ImportOptions

ZONE = ZoneInfo("Europe/Amsterdam")
NOW = datetime(2025, 1, 1, tzinfo=UTC)
HEADER = "time,feature,value,se\n"
ROWS = [
    (datetime(2024, 3, 5, 22, 10, tzinfo=UTC), "rpci", 0.21, 0.03),
    (datetime(2024, 7, 13, 6, tzinfo=UTC), "phase_variance", -1.5, None),
]


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8", **options):
        (tmp_path / "s.csv").write_bytes(text.encode(encoding))
        found, notes = read_series(
            tmp_path / "s.csv", ImportOptions(ZONE, ZONE, "p", **options), NOW
        )
        return found[Label()], " ".join(notes)

    return call


def flat(blocks):
    return [
        (start, name, value.value, value.se)
        for start in sorted(blocks)
        for name, value in blocks[start].values.items()
    ]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "2024-03-05 23:10,rpci,0.21,0.03\n2024-07-13 08:00,phase_variance,-1.5\n",
        HEADER
        + "2024-07-13T06:00:00Z,Phase variance,-15e-1,0\n"
        + "2024-03-05T23:10+01:00,rPCI,.21,0.03\n2024-03-05 23:10,RPCI,0.210,0.03\n",
        "Café\r\n\r\nFeature;TIME;Value;SE\r\nrpci;05.03.2024 23:10;0,21;0,03\r\n;;;\r\n"
        "PhaseVariance;13.07.2024 8:00;-1,5;NaN\r\n",
        "Date\tTime\tFeature\tValue\tStd. error\n3/5/24\t11:10 PM\trpci\t0.21\t0.03\n"
        "7/13/24\t8:00 AM\tphase-variance\t-1.5\t\n",
        HEADER + "1709676600,rpci,0.21,0.03\n1720850400000,phase_variance,-1.5\n",
        "date,time,feature,value,se\n3/5/2024 0:00,23:10,rpci,0.21,0.03\n"
        "7/13/2024 12:00:00 AM,8:00,phase_variance,-1.5\n",
        'patient,time (UTC),feature,value,se\nP,2024-03-05 22:10,rpci,"0,21","0,03"\n'
        'q,2024-03-05 22:10,rpci,9,\np,2024-07-13 06:00,phase_variance,"-1,5",NA\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spellings(read, text, encoding):
    blocks, _ = read(text, encoding)
    assert flat(blocks) == ROWS
    assert all(block.end == start for start, block in blocks.items())


@pytest.mark.parametrize(
    ("delimiter", "cells", "numbers"),
    [
        (",", ["1.234", "5"], [1.234, 5]),
        (";", ["1,234", "5"], [1.234, 5]),
        ("\t", ["1,234", "0,5"], [1.234, 0.5]),
        (";", ["1.234,5", "1 234,5", "\N{MINUS SIGN}2"], [1234.5, 1234.5, -2]),
        ("\t", ["1,234.5", "1,234,567", "0"], [1234.5, 1234567, 0]),
        (",", ["", "NaN", "#N/A", "-"], [None] * 4),
    ],
)
def test_numbers(read, delimiter, cells, numbers):
    rows = [HEADER.split(",")[:3], *(["2024-07-01", f"f{i}", c] for i, c in enumerate(cells))]
    blocks, _ = read("\n".join(map(delimiter.join, rows)))
    assert [row[2] for row in flat(blocks)] == numbers


@pytest.mark.parametrize("clock", ["", " 00:00:00"])
def test_a_date_lasts_its_local_day(read, clock):
    blocks, notes = read(f"{HEADER}2024-03-31{clock},a,1\n2024-10-27{clock},a,1\n")
    assert [(b.end - start) / timedelta(hours=1) for start, b in blocks.items()] == [23, 25]
    assert {start.astimezone(ZONE).hour for start in blocks} == {0}
    assert "when that day is over" in notes


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("step", [1, -1])
def test_order_of_rows_settles_the_hour_that_comes_twice(read, minutes, step):
    nights = datetime(2023, 10, 28, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)
    times = [night + timedelta(minutes=m) for night in nights for m in range(0, 300, minutes)]
    rows = [(time, name, index, None) for index, time in enumerate(times) for name in "ab"]
    lines = [f"{t.astimezone(ZONE):%Y-%m-%d %H:%M},{name},{x}\n" for t, name, x, _ in rows]
    blocks, notes = read(HEADER + "".join(lines[::step]))
    assert (sorted(flat(blocks)), notes) == (rows, "")


def test_lone_time_in_that_hour_is_not_known_early(read):
    blocks, notes = read(HEADER + "2024-10-26 02:30,a,1\n2024-10-27 02:30,a,2\n")
    assert max(blocks) == datetime(2024, 10, 27, 1, 30, tzinfo=UTC)
    assert "repeats the time in line 3" in notes


def test_a_value_with_an_end_is_known_from_then(read):
    blocks, _ = read(
        "time,end,feature,value\n2024-07-01 11:58,2024-07-01 12:03,a,1\n2024-07-01 13:00,,a,2\n"
    )
    assert [(b.end - start).total_seconds() for start, b in blocks.items()] == [300, 0]


def test_names_that_look_alike_are_one_feature(read):
    names = ["Énergie", "e\u0301nergie", "éner\u200bgie", "\uff52\uff30\uff23\uff29"]
    blocks, notes = read(
        HEADER + "".join(f"2024-07-01 1{i}:00,{n},1\n" for i, n in enumerate(names))
    )
    assert ([row[1] for row in flat(blocks)], notes) == (["énergie"] * 3 + ["rpci"], "")


def test_guessed_code_page_and_unread_columns_are_told(read):
    _, notes = read("time,feature,value,channel\n2024-07-01 12:00,énergie,1,C3\n", "cp1252")
    assert "Windows-1252. If 'énergie'" in notes
    assert "not read: 'channel'" in notes


def test_date_order_is_asked_for(read):
    with pytest.raises(InputError, match="--day-first or --month-first"):
        read(HEADER + "01/02/2024 12:00,a,1\n")
    assert min(read(HEADER + "01/02/2024 12:00,a,1\n", day_first=True)[0]).month == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2024-07-01 12:00,a,1\n2024-07-01T10:00Z,A,2", "lines 2 and 3 differ on a"),
        ("2024-07-01,a,1,0.1\n2024-07-02,a,1\n2024-07-01,a,1,0.2", "lines 2 and 4 differ"),
        ("2024-07-01,a,1\n2024-07-01,a,", "lines 2 and 3 differ"),
        ("2024-07-01,a,1\n2024-07-01 00:00,b,1", "lines 2 and 3 start together"),
        ("2024-10-27 02:30,a,1\n2024-10-27 02:30,a,2", "lines 2 and 3 .* Add their offsets"),
        ("2024-03-31 02:30,a,1", "line 2 .* the clocks skip"),
        ("2024-07-01,a,1\n2025-01-01 01:01,a,1", "line 3 .* future"),
        ("2024-07-01,a,1\n2024-02-30 12:00,a,1", "date in line 3"),
        ("45474.5,a,1", "format that column as dates"),
        (",a,1", "date in line 2"),
        ("2024-07-01,,1", "line 2 has '' under 'feature'"),
        *((f"2024-07-01,a,{x}", "under 'value'") for x in ("inf", "1e999", "1_0", "<1", "5%")),
        *((f"2024-07-01,a,1,{se}", "line 2 .* under 'se'") for se in ("-0.1", "inf", "x")),
        ('2024-07-01,a,"1,234"', "thousands or decimals"),
        ('2024-07-01,a,1.234,"0,5"', "thousands or decimals"),
        ("2024-07-01,a,0,21,0,03", "line 2 has more cells than the header"),
        ("", "no entries"),
    ],
)
def test_bad_rows(read, rows, message):
    with pytest.raises(InputError, match=rf"s\.csv: .*{message}"):
        read(HEADER + rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,rpci,nnei\n2024-07-01,1,2", "a row for each time and feature"),
        ("time,feature,value,Value\n2024-07-01,a,1,2", "both 'value' and 'Value'"),
        ("time,feature,value,condition\n2024-07-01,a,1,placebo", "active, sham, rest"),
        ("time,end,feature,value\n2024-07-01 12:00,2024-07-01 11:00,a,1", "line 2 ends before"),
        ("", "it is empty"),
        ("patient,time,feature,value\nq,2024-07-01,a,1", "--id"),
    ],
)
def test_bad_columns(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
