"""The core features, from epochs of shape (trials, channels, samples)."""

from monitor.features.clustering import PhaseClustering, phase_clustering
from monitor.features.correlation import Coherence, coherence
from monitor.features.variance import PhaseVariance, phase_variance

__all__ = [
    "Coherence",
    "PhaseClustering",
    "PhaseVariance",
    "coherence",
    "phase_clustering",
    "phase_variance",
]
