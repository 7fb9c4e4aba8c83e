"""Check errors and chance levels by simulation: `python -m benchmarks.calibration`.

A standard error is right if it matches the scatter of values over independent blocks. A chance
level is right if it matches the mean value of blocks with the same background and no response.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from monitor import features

SFREQ, TMIN, N_SAMPLES = 250.0, -0.5, 375
NAMES = ("rpci", "nnei", "phase_variance", "alpha_coherence")


@dataclass(frozen=True)
class Scene:
    """Simulated blocks: red noise with an alpha peak, and a damped response."""

    n_trials: int
    n_channels: int
    response: float = 0.0  # Its peak, in background standard deviations.
    shared: float = 0.0  # The share of background power that all channels have in common.
    spacing: int = N_SAMPLES  # Samples between stimuli; fewer than an epoch makes trials overlap.

    def block(self, rng: np.random.Generator) -> NDArray:
        length = self.n_trials * self.spacing + N_SAMPLES
        white = rng.normal(size=(2, self.n_channels + 1, length + 500))
        red = signal.lfilter([1], [1, -0.9], white[0])
        alpha = signal.lfilter(*signal.iirpeak(10, 5, SFREQ), white[1])
        noise = (red / red.std() + 0.5 * alpha / alpha.std())[:, 500:]
        eeg = np.sqrt(1 - self.shared) * noise[1:] + np.sqrt(self.shared) * noise[0]
        time = np.arange(100) / SFREQ
        wave = np.exp(-time / 0.08) * (
            np.sin(2 * np.pi * 13 * time) + np.sin(2 * np.pi * 38 * time)
        )
        starts = np.arange(self.n_trials) * self.spacing
        for start in starts + round(-TMIN * SFREQ):
            eeg[:, start : start + len(wave)] += self.response * wave / wave.max()
        return np.stack([eeg[:, start : start + N_SAMPLES] for start in starts])

    def estimates(self, n_blocks: int, seed: int = 0) -> NDArray:
        """Give value, error and chance level, as (3, features, blocks)."""
        rng, rows = np.random.default_rng(seed), []
        run = min(-(-round(SFREQ) // self.spacing), max(1, self.n_trials // 10))
        for _ in range(n_blocks):
            epochs = self.block(rng).astype(np.float32)
            pci = features.phase_clustering(epochs, SFREQ, TMIN, run_length=run)
            phase = features.phase_variance(epochs, SFREQ, TMIN, run_length=run)
            alpha = features.coherence(epochs, SFREQ, TMIN, window=(0, 0.5), run_length=run)
            rows.append(
                [
                    (pci.rpci, pci.rpci_se, pci.rpci_chance),
                    (pci.nnei, pci.nnei_se, pci.nnei_chance),
                    (phase.mean, phase.se, phase.chance),
                    (alpha.mean, alpha.se, alpha.chance),
                ]
            )
        return np.array(rows).T


def error_ratios(estimates: NDArray) -> NDArray:
    """Give each feature's rms reported error, over the true scatter of its values."""
    values, errors, _ = estimates
    return np.sqrt((errors**2).mean(axis=1)) / values.std(axis=1, ddof=1)


SCENES = {
    "10 trials, 4 channels, no response": Scene(10, 4),
    "20 trials, 8 channels, no response": Scene(20, 8),
    "100 trials, 32 channels, no response": Scene(100, 32),
    "20 trials, 8 channels, weak response": Scene(20, 8, 1.0, 0.3),
    "100 trials, 8 channels, weak response": Scene(100, 8, 1.0, 0.3),
    "20 trials, 8 channels, strong response": Scene(20, 8, 5.0, 0.6),
    "100 trials, 8 channels, strong response": Scene(100, 8, 5.0, 0.6),
    "30 flashes at 6 Hz, 8 channels, no response": Scene(30, 8, spacing=42),
    "180 flashes at 6 Hz, 8 channels, weak response": Scene(180, 8, 1.0, 0.3, 42),
}


def main(n_blocks: int = 400) -> None:
    errors, chances = [], []
    for name, scene in SCENES.items():
        estimates = scene.estimates(n_blocks)
        empty = Scene(scene.n_trials, scene.n_channels, spacing=scene.spacing)
        pairs = zip(estimates[2].mean(axis=1), empty.estimates(n_blocks, 1)[0].mean(1), strict=True)
        errors.append([name, *(f"{ratio:.2f}" for ratio in error_ratios(estimates))])
        chances.append([name, *(f"{stated:.3f} / {true:.3f}" for stated, true in pairs)])
    for title, rows in (("Stated error / true scatter", errors), ("Stated / true chance", chances)):
        for row in ([title, *NAMES], ["---"] * 5, *rows):
            print("|", " | ".join(row), "|")
        print()


if __name__ == "__main__":
    main()
