"""Work out which column of a diary says what."""

from dataclasses import dataclass

from monitor.recordings.tables.dates import is_date, with_clock
from monitor.recordings.tables.delimited import Row, plain
from monitor.recordings.tables.sheets import PATIENT, headed

# Patterns of headings, the most telling first.
_ATTACK = r"(seizure|headache|migraine|attack|event)( attack)?"
_ONSET = rf"({_ATTACK} )?(onset|start|started)( date| time| date ?time| at| utc)?"
_WHEN = [
    _ONSET,
    rf"{_ATTACK} date",
    r"(date ?(and )?time|when)( utc)?",
    "date",
    r"timestamp( utc)?",  # In a form's export, this is when it was sent.
    rf"{_ATTACK} time",
    "time( of day)?",
    "day",
]
_ASKED = r"((had|did you have)( an?| any)? |any |(number|no) of )?"
_OUTCOME = rf"{_ASKED}{_ATTACK}s?( day| today| count| occurred| y n| yes no)?"


@dataclass(frozen=True)
class Columns:
    """Column numbers."""

    when: int
    day: int | None  # Stands in for `when` where that is empty.
    clock: int | None  # The time of day, where it stands apart from the date.
    outcome: int | None
    patient: int | None
    offset: int | None  # Minutes from UTC, as Migraine Buddy writes them.
    says_onset: bool  # The heading of `when` says that each row is an attack.


def header_score(cells: list[str]) -> int:
    """Rate a line as a diary's header."""
    if any(map(is_date, cells)):
        return 0  # A line of a preamble, such as "Date, 2024-07-01".
    return sum(2 ** (len(_WHEN) - rank) for rank, each in enumerate(_WHEN) if headed(cells, each))


def find_columns(header: list[str], rows: list[Row]) -> Columns:
    """Choose by the headings, and tell dates from times of day by what the cells hold."""
    timely = [column for pattern in _WHEN for column in headed(header, pattern)]
    dated = [column for column in timely if any(is_date(cells[column]) for _, cells in rows)]
    when = (dated or timely)[0]
    clocks = [
        column
        for column in timely
        if column not in (*dated, when) and plain(header[column]) != "day"
    ]
    if any(":" in with_clock(cells[when], "") for _, cells in rows):
        clocks = []
    # A plain "id" numbers the rows, unless its values repeat.
    ids = [i for i in headed(header, "id") if len({cells[i] for _, cells in rows}) < len(rows)]
    others = headed(header, _OUTCOME), headed(header, PATIENT) + ids
    clock, outcome, patient, offset = (
        next(iter(found), None) for found in (clocks, *others, headed(header, "start utc offset"))
    )
    says_onset = any(column in (when, clock) for column in headed(header, _ONSET))
    return Columns(when, next(iter(dated[1:]), None), clock, outcome, patient, offset, says_onset)


def outcome_headings(header: list[str]) -> list[str]:
    return [header[column] for column in headed(header, _OUTCOME)]
