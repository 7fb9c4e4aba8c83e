"""The analyses, by the name that a schedule gives."""

from pkgutil import resolve_name

from monitor.core.settings.analysis import Analysis

# A table under `[features]`, then a module of this folder and the class in it.
_TABLE = {
    "phase_clustering": "core:Clustering",
    "phase_variance": "core:Variance",
    "alpha_coherence": "core:AlphaCoherence",
    "coherence": "links:FullCoherence",
    "evoked": "evoked:Evoked",
    "components": "evoked:Components",
    "pci_map": "oscillations:PciMap",
    "induced_power": "oscillations:InducedPower",
    "phase_preservation": "oscillations:PhasePreservation",
    "mep": "motor:Mep",
    "recruitment": "motor:Recruitment",
}
ANALYSES: dict[str, type[Analysis]] = {
    name: resolve_name(f"{__package__}.{place}") for name, place in _TABLE.items()
}
