"""Split epochs into independent components, and tell which of those are artifacts."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.override import BY_HAND, Verdict
from monitor.core.settings.ica import Ica

_MAX_ITERATIONS, _TOLERANCE = 150, 1e-4
_SAMPLES_A_WEIGHT = 10  # With fewer samples for each entry of the unmixing matrix, ICA fits noise.
_TWITCH_S = 0.035  # After the mask: where the pulse's muscle artifact peaks.
_FALLING_S = 0.003  # A decay is largest this soon after the mask.
_LOADING = 1e-3
_SHARP = 0.3  # Of a map's peak: what one channel may have that the others do not predict.
_BEYOND_ANY_RESPONSE = 5  # Times `pulse_uv`.
_LOCKED_Z = 6.0
_SAME_MAP = 0.95  # The correlation at which an override finds its component again.


@dataclass(frozen=True)
class Decomposition:
    """In order of their variance. Each map's largest weight is 1."""

    maps: NDArray[np.float32]  # Of shape (channels, components).
    unmixing: NDArray[np.float32]  # Of shape (components, channels). It gives volts.

    def part(
        self, data: NDArray[np.float32], removed: NDArray[np.bool_], quiet: NDArray[np.float64]
    ) -> NDArray[np.float32]:
        """Give what some components add to the data. `quiet` is the covariance before the pulse.

        Their time courses are read with the filters that pass the least of that background. ICA's
        own filters were fitted to the response too, and would cancel some of it.
        """
        maps = self.maps[:, removed]
        whitened = np.linalg.solve(loaded(quiet), maps)
        filters = np.linalg.solve(maps.T @ whitened, whitened.T).astype(np.float32)
        return maps @ (filters @ data)


def loaded(covariance: NDArray[np.float64]) -> NDArray[np.float64]:
    """Make a covariance safe to invert, and what is read through it free of the reference."""
    size = np.diag(covariance).mean()
    return covariance + size * (_LOADING * np.eye(len(covariance)) + 1 / _LOADING)


def decompose(samples: NDArray[np.float32], most: int, seed: int) -> Decomposition:
    """Run MNE's FastICA, symmetric and with tanh, on samples of shape (channels, samples)."""
    import mne

    powers = np.linalg.eigvalsh(np.cov(samples))
    rank = int((powers > 1e-9 * powers[-1]).sum())
    count = min(most, rank, int((samples.shape[1] / _SAMPLES_A_WEIGHT) ** 0.5))
    if count < 2:
        return Decomposition(np.zeros((len(samples), 0), "f"), np.zeros((0, len(samples)), "f"))
    ica = mne.preprocessing.ICA(
        count,
        method="fastica",
        fit_params={"algorithm": "parallel", "fun": "logcosh", "tol": _TOLERANCE},
        max_iter=_MAX_ITERATIONS,
        random_state=seed,
        verbose="error",
    )
    info = mne.create_info(len(samples), 1000.0, "eeg")
    with warnings.catch_warnings():
        # Near-Gaussian background never settles. The artifacts do within the first iterations.
        warnings.simplefilter("ignore")
        ica.fit(mne.io.RawArray(samples, info, verbose="error"), verbose="error")
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:count] / ica.pre_whitener_.T
    maps = ica.get_components() * ica.pre_whitener_
    peaks = maps[np.abs(maps).argmax(axis=0), np.arange(count)]
    return Decomposition((maps / peaks).astype("f"), (unmixing * peaks[:, None]).astype("f"))


def are_sharp(maps: NDArray[np.float32], quiet: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell the maps that are less smooth than the brain's, whose covariance is `quiet`."""
    precision = np.linalg.inv(loaded(quiet))
    own = np.abs(precision @ maps / np.diag(precision)[:, None]).max(axis=0)
    return own > _SHARP * np.abs(maps - np.median(maps, axis=0)).max(axis=0)


def pulse_reasons(
    sources: NDArray[np.float32],
    since_mask_s: NDArray[np.float64],
    sharp: NDArray[np.bool_],
    settings: Ica,
) -> list[str | None]:
    """Judge components of shape (trials, components, samples) by what follows the mask.

    One whose map is not `sharp` must be far larger, or a more excitable brain would lose more.
    """
    after = sources[..., since_mask_s > 0]
    times = since_mask_s[since_mask_s > 0]
    mean, size = np.abs(after.mean(axis=0)), np.sqrt(np.mean(after**2, axis=0))
    error = after.std(axis=0) / np.sqrt(len(after))
    reasons: list[str | None] = []
    for own, rms, noise, is_sharp in zip(mean, size, error, sharp, strict=True):
        peak, early = own.argmax(), times <= _TWITCH_S
        limit_v = 1e-6 * settings.pulse_uv * (1 if is_sharp else _BEYOND_ANY_RESPONSE)
        # What varies in sign from pulse to pulse has no average, but it has a burst of power.
        is_burst = rms[early].max() > max(limit_v, 4 * np.median(rms))
        if early[peak] and own[peak] > limit_v:
            reasons.append("pulse artifact")
        elif is_burst:
            reasons.append("burst at the pulse")
        elif times[peak] <= times[0] + _FALLING_S and own[peak] > _LOCKED_Z * noise[peak]:
            reasons.append("decay")
        else:
            reasons.append(None)
    return reasons


def other_reasons(
    sources: NDArray[np.float32],
    maps: NDArray[np.float32],
    sfreq: float,
    beside_eyes: NDArray[np.bool_],
    mains_hz: tuple[float, ...],
    settings: Ica,
) -> list[str | None]:
    """Judge components by their maps, and by their spectra without the average response."""
    from scipy import signal

    length = min(sources.shape[2], round(sfreq))
    freqs, power = signal.welch(sources - sources.mean(axis=0), sfreq, nperseg=length, noverlap=0)
    power = power.mean(axis=0) + np.finfo("f").tiny
    fitted = (freqs >= 7) & (freqs <= min(0.75 * settings.band_hz[1], 0.4 * sfreq))
    for hz in mains_hz:
        fitted &= np.abs(freqs - hz) > 4
    slopes = np.full(len(power), -np.inf)
    if fitted.sum() >= 10:
        slopes = np.polyfit(np.log(freqs[fitted]), np.log(power[:, fitted]).T, 1)[0]
    slow = power[:, freqs < 7].sum(axis=1) / power.sum(axis=1)
    reasons: list[str | None] = []
    for weights, slope, share in zip(maps.T, slopes, slow, strict=True):
        sizes = np.abs(weights - np.median(weights))
        ranked = np.sort(sizes)[::-1]
        at_eyes = beside_eyes[sizes.argmax()] and not beside_eyes.all()
        if (
            at_eyes
            and share > 0.5
            and _rms(sizes[beside_eyes]) > settings.eye_ratio * _rms(sizes[~beside_eyes])
        ):
            reasons.append("eyes")
        elif ranked[0] > settings.electrode_ratio * ranked[1]:
            reasons.append("electrode")
        elif slope > settings.muscle_slope and _is_local(ranked):
            reasons.append("muscle")
        else:
            reasons.append(None)
    return reasons


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _is_local(ranked: NDArray) -> bool:
    """The amplifier's noise is flat too, but lies everywhere, and holds some of the response."""
    return bool(np.sum(ranked[: max(2, len(ranked) // 8)] ** 2) > 0.75 * np.sum(ranked**2))


def overridden(
    reasons: list[str | None], maps: NDArray[np.float32], names: list[str], verdicts: list[Verdict]
) -> tuple[list[str | None], set[int], int]:
    """Give the final reasons, the components judged by hand, and how many verdicts found none."""
    reasons, judged, lost = list(reasons), set(), 0
    for verdict in verdicts:
        shared = [index for index, name in enumerate(names) if name in verdict.weights]
        known = np.array([verdict.weights[names[index]] for index in shared])
        alike = np.zeros(1)
        if len(shared) > 2 and maps.size:
            alike = np.abs(np.corrcoef(known, maps[shared].T)[0, 1:])
        if alike.max() >= _SAME_MAP:
            reasons[best := int(alike.argmax())] = BY_HAND if verdict.remove else None
            judged.add(best)
        else:
            lost += 1
    return reasons, judged, lost
