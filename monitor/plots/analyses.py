"""The figures of a block's analyses. One drawing serves the dashboard, reports and files."""

import io
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from monitor.core.detail import Detail

_DRAWING = threading.Lock()  # Matplotlib's fonts and settings are shared.


@dataclass(frozen=True)
class Facts:
    """What is kept of a block."""

    details: Mapping[str, "Detail"]
    quality: Mapping[str, Any]


class Kind(NamedTuple):
    title: str
    caption: str
    needs: tuple[str, ...]  # Details, or keys of `quality`.


KINDS = {
    "butterfly": Kind(
        "Evoked response",
        "Each channel's average against the average reference, and their standard deviation, the "
        "GMFP.",
        ("evoked", "gmfp"),
    ),
    "maps": Kind(
        "Scalp maps",
        "The average response in the usual window of each component, seen from above.",
        ("evoked", "positions"),
    ),
    "pci": Kind(
        "Phase clustering by time and frequency",
        "PCI, averaged over channels. Fewer trials raise all of it.",
        ("pci_map",),
    ),
    "induced": Kind(
        "Induced power",
        "Power without the average response, z-scored in each trial against its baseline.",
        ("induced_power",),
    ),
    "preservation": Kind(
        "Phase preservation",
        "How well the rhythm's phase follows from its phase at the first point. A reset lowers it.",
        ("ppi",),
    ),
    "mep": Kind("Motor evoked potentials", "The sweeps that were kept, and their mean.", ("mep",)),
    "recruitment": Kind(
        "Recruitment curve",
        "The mean amplitude and its standard error at each intensity, and a Boltzmann curve.",
        ("recruitment",),
    ),
    "links": Kind(
        "Coherence links",
        "In each band, the 60 strongest of the links over 108 mm.",
        ("coherence_links", "positions"),
    ),
    "distance": Kind(
        "Coherence by distance",
        "The mean over the links in each step of 15 mm.",
        ("coherence_links", "positions"),
    ),
    "phases": Kind(
        "Achieved phase",
        "The rhythm's phase, in hindsight, at the moments that were chosen but got no pulse.",
        ("phase",),
    ),
    **{
        f"ica{number}": Kind(
            f"ICA, round {number}",
            "Each component's map, and its average from -100 to 400 ms with its largest value. "
            "Those with a reason were removed. `excitability override` changes that.",
            (f"ica{number}_maps",),
        )
        for number in (1, 2)
    },
}


def drawable(names: Collection[str]) -> dict[str, Kind]:
    """Give the figures that these details and keys of `quality` allow."""
    return {name: kind for name, kind in KINDS.items() if all(n in names for n in kind.needs)}


def png(name: str, facts: Facts) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    from monitor.plots import fields, sweeps
    from monitor.plots.style import MATPLOTLIB

    drawings = fields.DRAWINGS | sweeps.DRAWINGS
    with _DRAWING, matplotlib.rc_context(MATPLOTLIB):
        figure, file = Figure((7, 3.6), 150, layout="constrained"), io.BytesIO()
        drawings[name](figure, facts)
        figure.savefig(file, format="png")
    return file.getvalue()
