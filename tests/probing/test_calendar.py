"""When blocks are due."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.settings.timing import Timing
from monitor.probing.calendar import Calendar

BERLIN = ZoneInfo("Europe/Berlin")
CHANGES = [
    ("Europe/Berlin", date(2026, 3, 29)),
    ("Europe/Berlin", date(2026, 10, 25)),
    ("America/Santiago", date(2026, 4, 4)),  # At midnight.
    ("America/Santiago", date(2026, 9, 6)),
    ("Australia/Lord_Howe", date(2026, 4, 5)),  # By half an hour.
    ("Australia/Lord_Howe", date(2026, 10, 4)),
]


def planned(start, hours, zone=BERLIN, length_s=60, **timing):
    until = start + timedelta(hours=hours)
    return Calendar(Timing(**timing), zone, length_s, start, until).take_due(until)


def local(times):
    return [f"{each.astimezone(BERLIN):%d %H:%M%z}" for each in times]


def test_a_time_of_day_comes_once_when_the_clocks_change():
    spring, autumn = datetime(2026, 3, 28, tzinfo=UTC), datetime(2026, 10, 24, tzinfo=UTC)
    assert local(planned(spring, 72, at=["02:30"])) == [
        "28 02:30+0100",
        "29 03:30+0200",
        "30 02:30+0200",
    ]
    assert local(planned(autumn, 72, at=["02:30"])) == [
        "24 02:30+0200",
        "25 02:30+0200",
        "26 02:30+0100",
    ]


@pytest.mark.parametrize(("name", "day"), CHANGES)
@given(
    times=st.sets(
        st.builds(time, st.sampled_from([23, 0, 1, 2, 3]), st.sampled_from([0, 15, 30, 45])),
        min_size=1,
    ),
    minutes=st.integers(-30 * 60, 12 * 60),
)
def test_times_of_day_agree_with_plain_counting(name, day, times, minutes):
    zone, start = ZoneInfo(name), datetime.combine(day, time(), UTC) + timedelta(minutes=minutes)
    days = [day + timedelta(offset) for offset in range(-3, 5)]
    moments = {datetime.combine(d, t, zone).astimezone(UTC) for d in days for t in times}
    wanted = [m for m in sorted(moments) if start <= m <= start + timedelta(hours=48, minutes=-1)]
    assert planned(start, 48, zone, at=sorted(times)) == wanted


@pytest.mark.parametrize(("name", "day"), CHANGES)
def test_intervals_ignore_the_change_of_the_clocks(name, day):
    start = datetime.combine(day - timedelta(1), time(0, 0, 7, 123456), UTC)
    wanted = [start + timedelta(minutes=10 * step) for step in range(6 * 72)]
    assert planned(start, 72, ZoneInfo(name), every_s=600) == wanted


def test_no_block_reaches_into_the_quiet_hours():
    start = datetime(2026, 10, 24, 19, tzinfo=UTC)
    times = planned(start, 12, length_s=1900, every_s=1800, quiet=[["22:00", "07:00"]])
    assert local(times) == ["24 21:00+0200", "25 07:00+0100"]


def test_without_timing_an_arming_gives_one_block():
    start = datetime(2026, 1, 1, 0, 0, 0, 5, tzinfo=UTC)
    assert planned(start, 5) == [start]


def test_a_clock_set_back_repeats_no_block():
    start, hour = datetime(2026, 1, 1, tzinfo=UTC), timedelta(hours=1)
    calendar = Calendar(Timing(every_s=3600), BERLIN, 60, start, start + 2 * hour)
    assert calendar.take_due(start + hour) == [start, start + hour]
    calendar.end_at(start + 3 * hour, now=start)
    assert calendar.take_due(start + 9 * hour) == [start + 2 * hour]
