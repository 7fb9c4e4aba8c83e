"""Polarity compensation: an artifact that flips with the current cancels in a pair's sum."""

from collections import defaultdict

from monitor.core.block import Pulse


def pair_polarities(pulses: dict[int, Pulse]) -> list[tuple[int, ...]]:
    """Pair the i-th clockwise with the i-th anticlockwise pulse of each intensity.

    Pairs are made from the pulses as given, before any is rejected.
    """
    sides: dict[float | None, dict[int, list[int]]] = defaultdict(lambda: {1: [], -1: [], 0: []})
    for index, pulse in pulses.items():
        sides[pulse.intensity][pulse.polarity].append(index)
    return sorted(pair for side in sides.values() for pair in zip(side[1], side[-1], strict=False))
