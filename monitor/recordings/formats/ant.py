"""ANT Neuro, through its own library.

MNE's reader is not used, because it asks for the patient's birth date, and the library ends the
whole process on a file that has none.
"""

from pathlib import Path

from monitor.recordings.recording import Marker, Recording, Segment, Signal, known_start


def read_ant(path: Path) -> Recording:
    """Read the header and triggers; samples are read later, as they are needed."""
    from antio import parser, read_cnt

    file = read_cnt(path)
    names, units, *_ = parser.read_info(file)
    sfreq, count = float(file.get_sample_frequency()), file.get_sample_count()
    onsets, lengths, labels, _, cuts = parser.read_triggers(file)
    spans = list(zip(labels, onsets, lengths, strict=True))
    for first in cuts["start"]:
        stop = min((at for at in cuts["stop"] if at >= first), default=count)
        spans.append(("BAD_disconnection", first, stop - first + 1))
    return Recording(
        str(path),
        "ANT",
        known_start(parser.read_meas_date(file)),
        [Signal(name, unit, sfreq) for name, unit in zip(names, units, strict=True)],
        [Segment(0.0, count / sfreq, 0.0)],
        [Marker(label, at / sfreq, length / sfreq) for label, at, length in spans],
        lambda chosen, first, stop: parser.read_data(file, first, stop)[list(chosen)],
    )
