"""Draw what runs through time, frequency, intensity or phase."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from monitor.core.detail import Detail
from monitor.core.measurement import phase_words
from monitor.plots.analyses import Facts
from monitor.plots.style import GREY, INK, PALETTE, RAISED

_TIME = "Time from the stimulus, ms"
_SECTORS = 18


def _ms(detail: Detail) -> NDArray[np.float64]:
    return 1e3 * np.array(detail.axes["time_s"])


def _mark_pulse(axes: Axes, facts: Facts) -> None:
    """Cover what a bridge made up."""
    if bridge_s := facts.quality.get("bridge_s"):
        axes.axvspan(1e3 * bridge_s[0], 1e3 * bridge_s[1], color="#D5D9DE", linewidth=0, zorder=3)
    else:
        axes.axvline(0, color=GREY, linewidth=0.8)


def _butterfly(figure: Figure, facts: Facts) -> None:
    evoked, power = facts.details["evoked"], facts.details["gmfp"]
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    above.plot(_ms(evoked), evoked.values.T, color=PALETTE[0], linewidth=0.5, alpha=0.7)
    below.fill_between(_ms(power), power.values, color=INK, alpha=0.8, linewidth=0)
    above.set(ylabel=evoked.unit, xmargin=0)
    below.set(xlabel=_TIME, ylabel=f"GMFP, {power.unit}", ylim=(0, None), xmargin=0)
    for axes in (above, below):
        _mark_pulse(axes, facts)


def _map(figure: Figure, detail: Detail, colours: str, limits: tuple, label: str) -> Axes:
    axes = figure.subplots()
    image = axes.pcolormesh(_ms(detail), detail.axes["frequency_hz"], detail.values, cmap=colours)
    image.set_clim(*limits)
    axes.set(xlabel=_TIME, ylabel="Frequency, Hz")
    figure.colorbar(image, label=label)
    return axes


def _pci(figure: Figure, facts: Facts) -> None:
    _map(figure, facts.details["pci_map"], "viridis", (0, None), "PCI")


def _induced(figure: Figure, facts: Facts) -> None:
    power = facts.details["induced_power"]
    limit = max(0.5, float(np.abs(power.values).max()))  # So that noise looks like nothing.
    _mark_pulse(_map(figure, power, "RdBu_r", (-limit, limit), "z"), facts)


def _preservation(figure: Figure, facts: Facts) -> None:
    index, axes = facts.details["ppi"], figure.subplots()
    axes.plot(_ms(index), index.values, color=PALETTE[0])
    axes.set(xlabel=_TIME, ylabel="Phase preservation index", ylim=(0, 1.02))
    axes.axvline(0, color=GREY, linewidth=0.8)


def _mep(figure: Figure, facts: Facts) -> None:
    mean, axes = facts.details["mep"], figure.subplots()
    axes.plot(_ms(mean), facts.details["mep_sweeps"].values.T, color=PALETTE[3], linewidth=0.6)
    axes.plot(_ms(mean), mean.values, color=INK, linewidth=1.6)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel=_TIME, ylabel=f"{facts.quality['muscle']}, {mean.unit}", xmargin=0)


def _recruitment(figure: Figure, facts: Facts) -> None:
    means, axes = facts.details["recruitment"], figure.subplots()
    if fit := facts.details.get("recruitment_fit"):
        axes.plot(fit.axes["intensity"], fit.values, color=PALETTE[0])
    errors = facts.details["recruitment_se"].values
    axes.errorbar(means.axes["intensity"], means.values, errors, fmt="o", color=INK, capsize=3)
    axes.set(xlabel="Stimulator output, %", ylabel=f"MEP, {means.unit}", ylim=(0, None))


def _phases(figure: Figure, facts: Facts) -> None:
    found, axes = facts.quality["phase"], figure.add_subplot(projection="polar")
    figure.set_size_inches(4.2, 3.6)
    width = 360 / _SECTORS
    sectors = np.rint(np.array(found["phases_deg"]) / width).astype(int) % _SECTORS
    counts = np.bincount(sectors, minlength=_SECTORS)
    # By area, so that a sector with twice the count looks twice as large.
    axes.bar(
        np.radians(width * np.arange(_SECTORS)), counts**0.5, np.radians(width), color=PALETTE[0]
    )
    top = max(1.0, counts.max() ** 0.5) * 1.1
    if found["target_deg"] is not None:
        axes.plot(
            np.radians([found["target_deg"]] * 2), [0, top], "--", color=RAISED, label="Target"
        )
        figure.legend(loc="lower right")
    axes.set(ylim=(0, top), yticks=[])
    names = "0°\npositive\npeak", "90°, falling", "180°\nnegative\npeak", "270°, rising"
    axes.set_xticks(np.radians([0, 90, 180, 270]), names)
    axes.tick_params(pad=18)
    axes.set_title("Not measured" if "reason" in found else phase_words(found), pad=14)


DRAWINGS = {
    "butterfly": _butterfly,
    "pci": _pci,
    "induced": _induced,
    "preservation": _preservation,
    "mep": _mep,
    "recruitment": _recruitment,
    "phases": _phases,
}
