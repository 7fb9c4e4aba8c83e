"""The analyses, by the name that a schedule gives."""

from monitor.core.settings.schedule import Analysis
from monitor.features.analyses.core import AlphaCoherence, Clustering, Variance
from monitor.features.analyses.evoked import Components, Evoked
from monitor.features.analyses.links import FullCoherence
from monitor.features.analyses.motor import Mep, Recruitment
from monitor.features.analyses.oscillations import InducedPower, PciMap, PhasePreservation

ANALYSES: dict[str, type[Analysis]] = {
    "phase_clustering": Clustering,
    "phase_variance": Variance,
    "alpha_coherence": AlphaCoherence,
    "coherence": FullCoherence,
    "evoked": Evoked,
    "components": Components,
    "pci_map": PciMap,
    "induced_power": InducedPower,
    "phase_preservation": PhasePreservation,
    "mep": Mep,
    "recruitment": Recruitment,
}
