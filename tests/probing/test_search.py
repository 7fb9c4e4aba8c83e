from hypothesis import given
from hypothesis import strategies as st

from monitor.probing.search import Staircase


def climb(start, most, responds):
    stairs, levels = Staircase(start, most), []
    while stairs.level is not None:
        levels.append(stairs.level)
        stairs.add(responds(stairs.level))
    return stairs, levels


def test_it_goes_up_in_fives_and_down_in_ones():
    stairs, levels = climb(30, 70, lambda level: level >= 43)
    assert stairs.threshold == 43
    assert levels == [30] * 6 + [35] * 6 + [40] * 6 + [45] * 5 + [44] * 5 + [43] * 5 + [42] * 6


def test_five_of_ten_pass_and_four_do_not():
    answers = iter([False] * 5 + [True] * 5 + [True] * 4 + [False] * 6)
    stairs, levels = climb(40, 70, lambda level: next(answers))
    assert (stairs.threshold, levels) == (40, [40] * 10 + [39] * 10)


@given(st.integers(1, 100), st.integers(0, 99), st.integers(1, 110))
def test_it_finds_any_threshold_up_to_the_limit_and_never_passes_that(start, room, truth):
    most = min(start + room, 100)
    stairs, levels = climb(start, most, lambda level: level >= truth)
    assert stairs.threshold == (truth if truth <= most else None)
    assert 1 <= min(levels) <= max(levels) <= min(most, max(start, truth + 4))
