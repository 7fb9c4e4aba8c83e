"""Diaries as spreadsheets and apps save them."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from monitor import InputError
from monitor.recordings.tables.dates import parse_when
from monitor.recordings.tables.diary import read_diary
from monitor.recordings.tables.sheets import ImportOptions

ZONE = ZoneInfo("Europe/Amsterdam")
NOW = datetime(2025, 1, 1, tzinfo=UTC)
ONSETS = [datetime(2024, 3, 5, 22, 10, tzinfo=UTC), datetime(2024, 7, 13, 6, 0, tzinfo=UTC)]


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8", **options):
        (tmp_path / "d.csv").write_bytes(text.encode(encoding))
        return read_diary(tmp_path / "d.csv", ImportOptions(ZONE, ZONE, "p", **options), NOW)[0]

    return call


@pytest.mark.parametrize(
    "text",
    [
        "onset\n2024-03-05 23:10\n2024-07-13 08:00\n",
        "Onset,Note\r\n2024-07-13T06:00:00Z,é\r\n\r\n2024-03-05T23:10+01:00,\r\n,\r\n",
        "Diary of p\nDate;2024-08-01\n\nDate;Time\n05.03.2024;23:10\n13.07.2024;8:00\n",
        "Start time\tPain\n3/5/24 11:10 PM\t4\n7/13/24 8:00 AM\t5\n",
        'when\n"Tue, 5 March 2024 23:10"\n"Jul 13, 2024 8am"\n',
        "Timestamp,Seizure date,Seizure time\n2024-08-01 08:00,2024-03-05,23:10\n"
        "2024-08-01 08:01,2024-07-13,8:00\n",
        "user_id,onset\nq,2024-01-01\np,2024-03-05 23:10\np,2024-07-13 08:00\n",
        "id,Seizure #,Onset (UTC)\n1,1,2024-03-05 22:10\n2,2,2024-07-13 06:00\n",
        "Note,Entry date,Onset date,End time,Onset time\n#2,2024-08-01,2024-03-05,23:30,23:10\n"
        ",2024-08-01,2024-07-13,9:00,8:00\n",
        "patient,onset\nq,2024-01-01\nP,2024-03-05 23:10\np,2024-07-13 08:00\n",
        '"Date","Notes"\n"None.",""\n\n"#","Started","Start UTC Offset (min)"\n'
        '"1","03/05/24 17:10","-300"\n"2","07/13/24 08:00","120"\n',
        "Date;Notes\nNone.;\n;\n#;Started;Start UTC Offset (min)\n"
        "1;05/03/24 17:10;-300,0\n2;13/07/24 08:00;120.0\n",
        "date,time\n2024-03-05 00:00:00,23:10\n2024-07-13T00:00,8:00\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_lists_of_onsets(read, text, encoding):
    diary = read(text, encoding)
    assert [attack.onset(ZONE) for attack in diary.attacks] == ONSETS
    assert diary.spans == ((*ONSETS, "implied"),)


def test_row_a_day_leaves_missing_and_blank_days_unknown(read):
    diary = read("date,Headache\n2024-03-29,no\n2024-03-30,\n2024-03-31,YES\n2024-04-02,0\n")
    (attack,) = diary.attacks
    assert attack.onset(ZONE) == date(2024, 3, 31)
    assert attack.latest - attack.earliest == timedelta(hours=23)
    assert [span.start.astimezone(ZONE).day for span in diary.spans] == [29, 31, 2]


@pytest.mark.parametrize(
    "text",
    [
        "date,start,Had a migraine?\n2024-03-04,,no\n2024-03-05,23:10,yes\n",
        "date,start time,number of seizures\n2024-03-04,,0\n2024-03-05,23:10,1\n",
        "date,seizure,time\n2024-03-04,no,\n2024-03-05,yes,23:10\n",
        "date,seizure,onset\n2024-03-04,no,\n2024-03-05,yes,2024-03-05 23:10\n",
    ],
)
def test_row_a_day_with_onset_times(read, text):
    diary = read(text)
    assert [attack.onset(ZONE) for attack in diary.attacks] == ONSETS[:1]
    assert diary.spans[0].end - diary.spans[0].start == timedelta(days=2)


def test_patient_who_always_says_yes_has_unknown_days_too(read):
    diary = read("patient,date,headache\nq,2024-03-01,no\np,2024-03-01,yes\np,2024-03-09,yes\n")
    assert [span.end - span.start for span in diary.spans] == [timedelta(days=1)] * 2
    assert [attack.keeps_open for attack in diary.attacks] == [False, False]


def test_onset_on_the_hour_is_not_joined_with_another_time(read):
    diary = read("onset,time\n2024-07-13 08:00:00,9:30\n")
    assert [attack.onset(ZONE) for attack in diary.attacks] == ONSETS[1:]


def test_midnights_that_a_spreadsheet_added_are_dates(read):
    diary = read("onset\n2024-03-05 00:00:00\n2024-03-09 00:00:00\n")
    assert [attack.onset(ZONE) for attack in diary.attacks] == [date(2024, 3, 5), date(2024, 3, 9)]


def test_ambiguous_date_order_is_asked_for(read):
    with pytest.raises(InputError, match="--day-first or --month-first"):
        read("onset\n01/02/2024\n")
    found = [
        read("onset\n01/02/2024\n", day_first=first).attacks[0].onset(ZONE)
        for first in (True, False)
    ]
    assert found == [date(2024, 2, 1), date(2024, 1, 2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\n2024-03-05\n2024-02-30\n", r"line 3 \('2024-02-30'\)"),
        ("onset\n13/02/2024\n14/02/2024\n02/15/2024\n", "line 4"),
        ("onset\n2042-03-05\n", "line 2 .* future"),
        ("date,seizure\n2024-03-05,maybe\n", "line 2 has 'maybe' under 'seizure'"),
        ("a,b\n1,2\n", "no column is headed 'onset'"),
        ("onset\n", "no entries"),
        ("patient,date,seizure\nq,2024-03-05,no\np,2024-03-05,\n", "no row has an answer"),
        ("date,headache,migraine\n2024-03-01,yes,no\n", "both 'headache' and 'migraine'"),
        ("date,start,Kopfweh\n2024-03-01,,no\n2024-03-02,9:00,yes\n", "a row a day"),
        ("date\n" + "".join(f"2024-03-0{d}\n" for d in range(1, 9)), "head the dates 'onset'"),
        ('onset,note\n2024-03-05,"bad\n2024-03-06,\n', "line 2 has a stray quotation mark"),
        ("onset\n24-07-01\n24-08-15\n", "four digits"),
        ("date,seizure\n2024-03-05,x\n2024-03-06,\n", "never says no"),
        (
            "timestamp,pain\n" + "".join(f"2024-03-0{d} 21:00,no\n" for d in range(1, 9)),
            "a row a day",
        ),
        ("patient,onset\nq,2024-03-05\n", "no row is for 'p'.*--id"),
        (
            "date,Kopfweh\n" + "".join(f"2024-03-0{day},0\n" for day in range(1, 9)),
            "looks like a row a day",
        ),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=rf"d\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-07-01 12:30 am", datetime(2024, 7, 1, 0, 30)),
        ("1-Jul-24 12:30:15.5 PM", datetime(2024, 7, 1, 12, 30, 15, 500_000)),
        ("July 1st, 2024", date(2024, 7, 1)),
        ("20240701", date(2024, 7, 1)),
        ("2024-07-01 25:00", None),
        ("45474", None),
        ("July 2024", None),
    ],
)
def test_spellings(text, expected):
    assert parse_when(text, day_first=False) == expected


@pytest.mark.parametrize("n_columns", [19, 24])
@pytest.mark.parametrize("dates", [("03/05/24", "07/13/24"), ("05/03/24", "13/07/24")])
def test_migraine_buddy_layouts(read, n_columns, dates):
    header = ["#", "Started", "Lasted", *["Start UTC Offset (min)"] * (n_columns == 24)]
    rows = [["1", f"{dates[0]} 23:10", "01h 00m", "60"], ["2", f"{dates[1]} 08:00", "", "120"]]
    lines = [",".join([*row, *["Notes"] * n_columns][:n_columns]) for row in (header, *rows)]
    diary = read("Date,Time Period,Description,Notes\nNo ongoing events,,,\n\n" + "\n".join(lines))
    assert [attack.earliest for attack in diary.attacks] == ONSETS


def test_heading_with_wide_brackets(read):
    diary = read("Started,Start UTC Offset\uff08min\uff09\n2024-03-05 22:10,0\n")
    assert diary.attacks[0].earliest == ONSETS[0]


def test_pasted_table_whose_ids_became_floats(tmp_path):
    (tmp_path / "d.csv").write_text(
        "```csv\npatient,onset\n1.0,2024-01-01\n2.0,2024-03-05 23:10\n```"
    )
    diary, _ = read_diary(tmp_path / "d.csv", ImportOptions(ZONE, ZONE, "2"), NOW)
    assert [attack.earliest for attack in diary.attacks] == ONSETS[:1]


def test_daily_rows_with_a_long_break_and_no_outcome_are_not_all_attacks(read):
    days = [f"2024-{month:02}-{day}" for month in (1, 6) for day in range(10, 20)]
    with pytest.raises(InputError, match="looks like a row a day"):
        read("\n".join(["date", *days]))


def test_number_too_large_for_a_date_is_named(read):
    with pytest.raises(InputError, match="cannot read the date in line 2"):
        read("onset\n2024-99999999999999999999-01")
