"""Cut a block's EMG into sweeps, choose the muscle, and keep the sweeps in which it was at rest."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.artifact import align
from monitor.cleaning.emg import clean_sweeps
from monitor.cleaning.rejection import DAMAGED
from monitor.cleaning.trials import CUT_OFF, Cleaned, shortage
from monitor.core.block import Block, Trials
from monitor.core.emg import LOWEST_RATE_HZ, Emg
from monitor.core.errors import NotMeasurableError
from monitor.core.sampling import Window, window_samples
from monitor.core.schedule import Schedule

_LEAST_QUIET_S = 0.02  # Stored sweeps may hold less than `quiet_s`.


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
    # An MEP is as steep as an artifact, so the search must end before one could start.
    reach_s = min(schedule.cleaning.align_s or 0, 0.008)
    if reach_s and not recorded.channels and (found := align(muscles, reach_s)) and found.in_reach:
        return muscles, np.array([pulse.sample for pulse in found.pulses])
    return muscles, samples


def _add(muscles: tuple[Block, NDArray], window: Window, schedule: Schedule, part: Cleaned) -> None:
    (block, samples), settings = muscles, schedule.emg
    places = {i: (block.stretches[block.pulses[i].stretch], int(samples[i])) for i in part.pulses}
    first, stop = _span(block, list(places.values()), window, settings)
    fitting = [i for i, (own, at) in places.items() if -first <= at <= own.shape[1] - stop]
    if not fitting:
        raise NotMeasurableError("no pulse has enough EMG around it")
    sweeps = np.array(
        [places[i][0][:, places[i][1] + first : places[i][1] + stop] for i in fitting]
    )
    tmin, measured = first / block.sfreq, window_samples(window, block.sfreq)
    cleaned = [clean_sweeps(own, block.sfreq, tmin, settings) for own in sweeps.swapaxes(0, 1)]
    sizes = [np.ptp(own[:, measured[0] - first : measured[1] - first], 1) for own, *_ in cleaned]
    best = int(np.argmax([own.mean() for own in sizes]))
    data, tense, unusable = cleaned[best]
    kept = ~tense & ~unusable
    lost = {CUT_OFF: len(places) - len(fitting), DAMAGED: unusable.sum(), "tense": tense.sum()}
    part.setup["muscle"] = block.channels[best]
    part.quality |= {
        "muscle": block.channels[best],
        "other_muscles": [name for name in block.channels if name != block.channels[best]],
        "rejected_sweeps": {why: int(count) for why, count in (+Counter(lost)).items()},
        "n_meps": int((sizes[best][kept] > 1e-6 * settings.response_uv).sum()),
    }
    if "pulse" not in part.trials:
        part.n_kept = int(kept.sum())
    if reason := shortage(int(kept.sum()), len(fitting), "sweep", schedule.rejection):
        raise NotMeasurableError(reason)
    levels = np.array([block.pulses[index].intensity for index in fitting], float)
    part.trials["muscle"] = Trials(
        data[kept, None].astype(np.float32),
        block.sfreq,
        tmin,
        np.full(kept.sum(), np.inf),
        channels=(block.channels[best],),
        intensities=levels[kept],
        response_v=1e-6 * settings.response_uv,
    )


def _span(block: Block, places: list[tuple], window: Window, settings: Emg) -> tuple[int, int]:
    """Give a sweep's first and stop sample. Stored sweeps are taken as long as they are."""
    first, stop = -round(settings.quiet_s * block.sfreq), round((window[1] + 0.06) * block.sfreq)
    if block.epoched:
        before, after = np.array([(at, own.shape[1] - at) for own, at in places]).min(axis=0)
        first = min(max(first, -before), -round(_LEAST_QUIET_S * block.sfreq))
        stop = max(min(stop, after), window_samples(window, block.sfreq)[1])
    return int(first), int(stop)
