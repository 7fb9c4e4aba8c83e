"""Measure a recording and store nothing."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from monitor.core.clock import find_zone
from monitor.core.detail import Detail
from monitor.core.errors import InputError
from monitor.core.measurement import CORE_FEATURES, Measurement, Value
from monitor.core.settings.schedule import Schedule
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.formats.readers import open_recording
from monitor.recordings.formats.through_mne import from_mne
from monitor.recordings.recording import Recording
from monitor.service.pipeline import load_schedule, measure_block

if TYPE_CHECKING:
    import pandas as pd


def measure(
    recording: Any,
    schedule: str | os.PathLike[str],
    *,
    event: str | int | Sequence[str | int] | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    rate: float | None = None,
) -> "pd.DataFrame":
    """Cut a recording into blocks, clean them, and measure their features.

    Parameters
    ----------
    recording : path, mne.io.Raw or mne.Epochs
        It is not changed.
    schedule : str or path
        A shipped schedule's name, such as "visual-evoked", or your own TOML file.
    event : str, int or a list of them, optional
        The stimuli's label, code or trigger channel, or "from-artifacts". By default the
        schedule's labels, else every marker if all are plain codes.
    timezone : str, optional
        The IANA zone of a file's local start time. By default this computer's.
    unit : str, optional
        "V", "mV", "uV" or "nV", in place of the unit that the file states.
    rate : float, optional
        The rate within trains, in Hz, in place of the schedule's.

    Returns
    -------
    pandas.DataFrame
        A row for each block, and for each further condition in it. The columns are `start` (UTC),
        `condition`, `n_pulses`, `n_trials` and `flags`. Each feature has its value (`rpci`),
        standard error (`rpci_se`), chance level (`rpci_chance`), the trials, pairs or trains that
        it rests on (`rpci_n_trials`), and the reason if it is missing (`rpci_reason`). `quality`
        is a dict of what cleaning found. `details` is a dict of the arrays behind the values, such
        as "gmfp": each a Series, indexed by its axes.

    Raises
    ------
    monitor.InputError
        If the recording or the schedule cannot be used. The message says why and what to do.
    """
    import pandas as pd

    plan = load_schedule(Path(schedule), rate)
    events = [] if event is None else event if isinstance(event, list | tuple) else [event]
    options = Reading(find_zone(timezone), [str(each) for each in events], unit)
    rows = []
    for block in measure_recording(_opened(recording), plan, options):
        row: dict[str, Any] = {
            name: getattr(block, name) for name in ("start", "condition", "n_pulses", "n_trials")
        }
        row["flags"] = [str(flag) for flag in block.flags]
        for name, value in with_core_features(block).items():
            numbers = {name: value.value, f"{name}_se": value.se, f"{name}_chance": value.chance}
            row |= {key: float("nan") if each is None else each for key, each in numbers.items()}
            row[f"{name}_n_trials"] = value.n_trials or 0
            row[f"{name}_reason"] = value.reason
        details = {name: _as_series(each) for name, each in block.details.items()}
        rows.append(row | {"quality": block.quality, "details": details})
    table = pd.DataFrame(rows)
    return table.assign(start=pd.to_datetime(table["start"], utc=True))


def measure_recording(
    recording: Recording, schedule: Schedule, options: Reading
) -> Iterator[Measurement]:
    """Give each block's measurements in turn."""
    for block in cut_blocks(recording, schedule, options):
        yield from measure_block(block, schedule)


def with_core_features(measurement: Measurement) -> dict[str, Value]:
    """Give a block's features, and a reason for each core feature that its schedule lacks."""
    absent = Value.missing("the schedule does not measure it")
    return dict.fromkeys(CORE_FEATURES, absent) | measurement.features


def _as_series(detail: Detail) -> "pd.Series":
    import pandas as pd

    index = pd.MultiIndex.from_product(list(detail.axes.values()), names=list(detail.axes))
    flat = index.get_level_values(0) if index.nlevels == 1 else index
    return pd.Series(detail.values.ravel().astype(float), flat, name=detail.unit or None)


def _opened(recording: Any) -> Recording:
    if isinstance(recording, str | os.PathLike):
        return open_recording(Path(recording))
    import mne

    if not isinstance(recording, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(
            f"recording must be a path, an mne.io.Raw or an mne.Epochs; got a "
            f"{type(recording).__name__}. For arrays, use monitor.features."
        )
    return from_mne(recording, type(recording).__name__)
