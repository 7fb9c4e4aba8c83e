"""Re-reference the good channels."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.scalp import MASTOIDS
from monitor.core.settings.schedule import Channels

_MIN_FOR_AVERAGE = 16  # The average of a few neighbours is mostly the response itself.
_CONTACT = re.compile(r"([^#]*?)[ _-]?(\d+)")


@dataclass(frozen=True)
class Montage:
    """Derived channels, as weights on the recorded ones."""

    reference: str
    names: tuple[str, ...]
    weights: NDArray[np.float32]  # Of shape (derived, recorded).
    sites: NDArray[np.intp] | None  # The recorded channel at each derived one's place, if any.

    def apply(self, data: NDArray[np.float32]) -> NDArray[np.float32]:
        """Re-reference epochs of shape (trials, recorded channels, samples)."""
        if self.reference == "recorded":
            return data[:, self.sites]
        if self.reference == "bipolar":
            return data[:, self.weights.argmax(axis=1)] - data[:, self.weights.argmin(axis=1)]
        return self.weights @ data


def build_montage(names: tuple[str, ...], good: NDArray[np.intp], settings: Channels) -> Montage:
    """Build the schedule's reference from the good channels, or keep the recorded one."""
    identity = np.eye(len(names), dtype=np.float32)

    def against(reference: str, sites: NDArray[np.intp], common: NDArray) -> Montage:
        return Montage(reference, tuple(names[i] for i in sites), identity[sites] - common, sites)

    if settings.reference == "average" and len(names) >= _MIN_FOR_AVERAGE and len(good) > 1:
        return against("average", good, identity[good].mean(axis=0))
    if (
        settings.reference == "mastoids"
        and (pair := _mastoids(names))
        and np.isin(pair, good).all()
    ):
        return against("mastoids", good[~np.isin(good, pair)], identity[pair].mean(axis=0))
    if settings.reference == "bipolar" and (links := _neighbours(names, good, settings)):
        left, right = np.array(links).T
        labels = tuple(f"{names[a]}-{names[b]}" for a, b in links)
        return Montage("bipolar", labels, identity[left] - identity[right], None)
    return against("recorded", good, np.zeros(len(names), np.float32))


def _mastoids(names: tuple[str, ...]) -> list[int]:
    for pair in MASTOIDS:
        # Beside an A3, the names A1 and A2 are numbered electrodes, not ears.
        if set(pair) <= set(names) and f"{pair[0][0]}3" not in names:
            return [names.index(name) for name in pair]
    return []


def _neighbours(
    names: tuple[str, ...], good: NDArray[np.intp], settings: Channels
) -> list[tuple[int, int]]:
    """Pair good contacts that are next to each other along a shaft, or either axis of a grid."""
    matches = ((_CONTACT.fullmatch(names[index]), int(index)) for index in good)
    contacts = {(match[1].casefold(), int(match[2])): index for match, index in matches if match}
    grids = {name.casefold(): columns for name, columns in settings.grid_columns.items()}
    links = []
    for (shaft, number), index in sorted(contacts.items()):
        columns = grids.get(shaft)
        steps = [1] if columns is None else [columns] if number % columns == 0 else [1, columns]
        others = (contacts.get((shaft, number + step)) for step in steps)
        links += [(index, other) for other in others if other is not None]
    return links
