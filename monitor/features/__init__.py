"""The features, as functions of plain arrays.

Only these names are public. The three classes hold results: read them, but do not construct them.
"""

from monitor.features.band_coherence import Coherence, coherence
from monitor.features.clustering import PhaseClustering, phase_clustering
from monitor.features.field import gmfp, late_response_ratio
from monitor.features.motor import mep_amplitudes, mep_latencies
from monitor.features.variance import PhaseVariance, phase_variance

__all__ = [
    "Coherence",
    "PhaseClustering",
    "PhaseVariance",
    "coherence",
    "gmfp",
    "late_response_ratio",
    "mep_amplitudes",
    "mep_latencies",
    "phase_clustering",
    "phase_variance",
]
