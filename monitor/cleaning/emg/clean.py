"""Cut a block's EMG into sweeps, choose the muscle, and keep the sweeps in which it was at rest."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.alignment import OUT_OF_REACH, align
from monitor.cleaning.emg.sweeps import are_clipped, clean_sweeps
from monitor.cleaning.rejection import DAMAGED
from monitor.cleaning.trials import CUT_OFF, Cleaned, shortage
from monitor.core.block import Block, Muscle, Trials
from monitor.core.errors import NotMeasurableError
from monitor.core.numerics.sampling import Window, window_samples
from monitor.core.settings.emg import LOWEST_RATE_HZ, Emg
from monitor.core.settings.schedule import Schedule

_LEAST_QUIET_S = 0.02  # Stored sweeps may hold less than `quiet_s`.
_SOONEST_MEP_S, _LONGEST_ARTIFACT_S = 0.008, 0.003
_MOST_CLIPPED = 0.05
_BESIDE_S, _MOST_OUTSIDE = (0.003, 0.04), 1.15  # A wider window may span so many times more.


def add_muscle(recorded: Block, aligned: Block, schedule: Schedule, part: Cleaned) -> None:
    """Add the muscle's trials to a part, or the reason that it has none."""
    if not (window := schedule.window("muscle")):
        return
    try:
        muscles = _aligned_muscles(recorded, aligned, schedule)
        _add(muscles, window, schedule, part)
    except NotMeasurableError as error:
        part.unusable["muscle"] = str(error)


def _aligned_muscles(recorded: Block, aligned: Block, schedule: Schedule) -> tuple[Block, NDArray]:
    """Give the EMG, and each pulse's sample in it: by the EEG's artifact, else by its own."""
    if (muscles := recorded.muscles) is None:
        name = schedule.emg.channel
        raise NotMeasurableError(
            f"no channel is called {name!r}" if name else "no EMG channel; name it in emg.channel"
        )
    if muscles.sfreq < LOWEST_RATE_HZ:
        raise NotMeasurableError(
            f"the EMG is sampled at {muscles.sfreq:g} Hz, and an MEP needs {LOWEST_RATE_HZ:g}"
        )
    before, after, samples = (
        np.array([pulse.sample for pulse in each.pulses]) for each in (recorded, aligned, muscles)
    )
    if (after != before).any():
        return muscles, samples + np.rint((after - before) * muscles.sfreq / recorded.sfreq)
    reach_s = schedule.cleaning.align_s
    found = align(muscles, reach_s) if reach_s and not recorded.channels else None
    # An MEP can be as steep as an artifact, but it lasts longer, and never comes so soon.
    if not found:
        return muscles, samples
    if found.offset_s > _SOONEST_MEP_S and (
        found.length_s > _LONGEST_ARTIFACT_S or not found.in_reach
    ):
        return muscles, samples
    if not found.in_reach:
        raise NotMeasurableError(OUT_OF_REACH)
    return muscles, np.array([pulse.sample for pulse in found.pulses])


def _add(muscles: tuple[Block, NDArray], window: Window, schedule: Schedule, part: Cleaned) -> None:
    (block, samples), settings = muscles, schedule.emg
    places = [
        (block.stretches[p.stretch], int(at)) for p, at in zip(block.pulses, samples, strict=True)
    ]
    first, stop = _span(block, places, window, settings)
    fitting = [i for i, (own, at) in enumerate(places) if -first <= at <= own.shape[1] - stop]
    mine = np.isin(fitting, part.pulses)
    if not mine.any():
        raise NotMeasurableError("no pulse has enough EMG around it")
    sweeps = np.array([own[:, at + first : at + stop] for own, at in (places[i] for i in fitting)])
    tmin, measured = (
        first / block.sfreq,
        slice(*np.subtract(window_samples(window, block.sfreq), first)),
    )
    cleaned = [clean_sweeps(own, block.sfreq, tmin, settings) for own in sweeps.swapaxes(0, 1)]
    # By all the block's pulses, so that sham and each phase keep to one muscle.
    best = int(np.argmax([_rise(data, measured, -first) for data, *_ in cleaned]))
    data, tense, unusable = cleaned[best]
    data, tense, unusable = data[mine], tense[mine], unusable[mine]
    kept, sizes = ~tense & ~unusable, np.ptp(data[:, measured], axis=1)
    lost = {CUT_OFF: len(part.pulses) - mine.sum(), DAMAGED: unusable.sum(), "tense": tense.sum()}
    part.setup["muscle"] = block.channels[best]
    part.quality |= {
        "muscle": block.channels[best],
        "other_muscles": [name for name in block.channels if name != block.channels[best]],
        "rejected_sweeps": {why: int(count) for why, count in (+Counter(lost)).items()},
        "n_meps": int((sizes[kept] > 1e-6 * settings.response_uv).sum()),
    }
    if "pulse" not in part.trials:
        part.n_kept = int(kept.sum())
    levels = np.array([block.pulses[index].intensity for index in fitting], float)[mine]
    raw = sweeps[mine, best]
    biased = _biased(levels, are_clipped(raw[:, measured] - raw[:, :1], block.sfreq))
    if not (kept & ~biased).any() and biased.any():
        raise NotMeasurableError("the amplifier clipped the largest responses")
    if reason := shortage(int(kept.sum()), int(mine.sum()), "sweep", schedule.rejection):
        raise NotMeasurableError(reason)
    _check_window(data[kept].mean(axis=0), measured, block.sfreq, settings)
    kept &= ~biased
    part.trials["muscle"] = Trials(
        data[kept, None].astype(np.float32),
        block.sfreq,
        tmin,
        np.full(kept.sum(), np.inf),
        channels=(block.channels[best],),
        muscle=Muscle(
            levels[kept], np.unique(levels[np.isfinite(levels)]), 1e-6 * settings.response_uv
        ),
    )


def _rise(data: NDArray, measured: slice, pulse: int) -> float:
    """Give how much more the sweeps span in the window than in one before the pulse."""
    before = data[:, max(0, pulse - measured.stop + measured.start) : pulse]
    return float(np.mean(np.ptp(data[:, measured], axis=1) - np.ptp(before, axis=1)))


def _biased(levels: NDArray, clipped: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the intensities whose largest sweeps are lost, since the rest would read too low."""
    groups = np.unique(levels, return_inverse=True)[1]
    return (np.bincount(groups, clipped) > _MOST_CLIPPED * np.bincount(groups))[groups]


def _check_window(mean: NDArray, measured: slice, sfreq: float, settings: Emg) -> None:
    before, after = (round(each * sfreq) for each in _BESIDE_S)
    wider = np.ptp(mean[max(0, measured.start - before) : measured.stop + after])
    if wider > max(1e-6 * settings.response_uv, _MOST_OUTSIDE * np.ptp(mean[measured])):
        raise NotMeasurableError(
            "the EMG peaks outside window_s: the response is earlier or later, or an artifact lasts"
        )


def _span(block: Block, places: list[tuple], window: Window, settings: Emg) -> tuple[int, int]:
    """Give a sweep's first and stop sample. Stored sweeps are taken as long as they are."""
    first, stop = -round(settings.quiet_s * block.sfreq), round((window[1] + 0.06) * block.sfreq)
    if block.epoched:
        before, after = np.array([(at, own.shape[1] - at) for own, at in places]).min(axis=0)
        first = min(max(first, -before), -round(_LEAST_QUIET_S * block.sfreq))
        stop = max(min(stop, after), window_samples(window, block.sfreq)[1])
    return int(first), int(stop)
