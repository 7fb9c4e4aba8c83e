"""Damage files at random, and read them. For a long run: `python -m tests.fuzz COUNT [KIND...]`."""

import faulthandler
import json
import random
import re
import sys
import tempfile
import time
import warnings
from collections import Counter
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor import InputError
from monitor.core.settings.loading import shipped
from monitor.recordings.blocks import Reading
from monitor.recordings.formats.readers import open_recording
from monitor.recordings.inspection import inspect_recording
from monitor.recordings.tables.diary import read_diary
from monitor.recordings.tables.series import read_series
from monitor.recordings.tables.sheets import ImportOptions
from monitor.service.measuring import measure_recording
from monitor.service.pipeline import load_schedule
from tests import vendor_files
from tests.synthetic import eeg, patch

_ZONE = ZoneInfo("Europe/Amsterdam")
_EEG = eeg(9, 0.6, sfreq=100.0, names=("C3", "C4", "O1"))
_NUMBERS = b"0 -1 1 7 0.5 1e-9 1e99 1e999 nan inf 99999999 4294967296 99999999999999999999".split()
_JUNK = [b"", b"\0", b"\xff\xff\xff\x7f", *(bytes([c]) for c in b'\n\t,;"=[+-\x14\x15'), b"\xc2"]


def _text(name, text):
    def write(folder):
        (folder / name).write_text(text, "utf-8")
        return folder / name

    return write


def _bids(folder):
    stem = "sub-1_task-a"
    events = "".join(f"{at_s}\t0\t{label}\tA1-A2\t0.002\n" for at_s, label in _EEG.annotations)
    header = (
        "onset\tduration\ttrial_type\telectrical_stimulation_site\telectrical_stimulation_current"
    )
    for name, text in {
        f"{stem}_events.tsv": f"{header}\n{events}",
        f"{stem}_events.json": '{"electrical_stimulation_current": {"Units": "A"}}',
        f"{stem}_channels.tsv": "name\ttype\tunits\tstatus\nC3\tEEG\tuV\tgood\nC4\tEEG\tuV\tbad\n",
        "sub-1_electrodes.tsv": "name\tx\ty\tz\nC3\t-60\t0\t60\n",
        "sub-1_coordsystem.json": '{"EEGCoordinateUnits": "mm"}',
        "scans.tsv": f"filename\tacq_time\n{stem}_eeg.edf\t2024-07-01T23:11:00Z\n",
    }.items():
        (folder / name).write_text(text)
    return _EEG.edf(folder / f"{stem}_eeg.edf")


_DAYS = [f"2024-06-{day}" for day in range(10, 20)]
# How to write each kind, and the names of its files that are damaged.
KINDS = {
    "edf": (lambda folder: _EEG.edf(folder / "a.edf"), "edf"),
    "bdf+d": (lambda f: patch(_EEG.edf(f / "a.bdf", bdf=True), b"BDF+C", b"BDF+D"), "bdf"),
    "brainvision": (lambda folder: _EEG.brainvision(folder / "a.vhdr"), "vhdr|vmrk"),
    "persyst": (lambda folder: vendor_files.persyst(_EEG, folder), "lay"),
    "xdf": (lambda folder: vendor_files.xdf(_EEG, folder), "xdf"),
    "headband": (lambda folder: _EEG.csv(folder / "a.csv"), "csv"),
    "bids": (_bids, "tsv|json"),
    "onsets": (_text("a.csv", "onset\n" + " 23:10+02:00\n".join(_DAYS)), "csv"),
    "days": (_text("a.csv", "date;headache\n13.5.2024;1\n" + ";0\n".join(_DAYS) + ";1"), "csv"),
    "series": (
        _text("a.csv", "time,feature,value,se\n" + "T21:10,x,0.2,0.1\n".join([*_DAYS, ""])),
        "csv",
    ),
    "schedule": (_text("a.toml", shipped("schedule")["photic-6hz"].read_text("utf-8")), "toml"),
}
# Other libraries parse these. A vague refusal is no fault, but a hang or a huge allocation is.
FOREIGN = {
    writer.__name__: (partial(writer, _EEG), ".")
    for writer in (
        vendor_files.nihon_kohden,
        vendor_files.nicolet,
        vendor_files.neuroscan,
        vendor_files.egi,
        vendor_files.gdf,
        vendor_files.bci2000,
        vendor_files.blackrock,
        vendor_files.nedf,
        vendor_files.ant,
    )
} | {"fif": (lambda folder: _EEG.fif(folder / "a_raw.fif"), ".")}


def mutations(kind, folder, seeds):
    """Give the path to open, damaged anew for each seed."""
    write, endings = (KINDS | FOREIGN)[kind]
    path = write(folder)
    files = {f: f.read_bytes() for f in sorted(folder.iterdir()) if re.search(endings, f.suffix)}
    for seed in seeds:
        rng = random.Random(seed)
        file = rng.choice(list(files))
        content = files[file]
        for _ in range(rng.choice([1, 1, 2, 4])):
            content = _damaged(content, rng, keeps_length=b"\0" in files[file])
        file.write_bytes(content)
        yield path
        file.write_bytes(files[file])


def _damaged(content, rng, keeps_length):
    # Most of what a parser decides on lies at the top.
    at = rng.randrange(1 + min(len(content), rng.choice([256, 1300, len(content)])))
    choice, stop = rng.random(), at + rng.choice([0, 1, 1, 8])
    if choice < 0.08:
        return content[:at]
    if choice < 0.55 and (number := re.compile(rb"-?\d[\d.]{0,19} {0,7}").search(content, at)):
        (at, stop), new = number.span(), rng.choice(_NUMBERS)
        new = new.ljust(stop - at) if keeps_length else new
    else:
        new = rng.choice([rng.choice(_JUNK), rng.randbytes(1), content[max(0, at - 30) : at]])
    return content[:at] + new + content[at + len(new) if keeps_length else stop :]


def outcome(kind, path):
    """Give "read", "refused", or "fault" with a refusal that does not explain itself."""
    try:
        _read(kind, path)
    except InputError as error:
        # The message for unforeseen errors is all that can be said of another library's parser.
        is_unforeseen = "cannot be read (" in str(error) and kind not in ("xdf", *FOREIGN)
        is_unforeseen |= isinstance(error.__cause__, MemoryError)
        return (
            f"fault: {error}" if is_unforeseen or str(path.parent) not in str(error) else "refused"
        )
    return "read"


def _read(kind, path):
    options, now = ImportOptions(_ZONE, _ZONE, "p"), datetime(2025, 1, 1, tzinfo=UTC)
    if kind == "schedule":
        load_schedule(path)
    elif kind == "series":
        read_series(path, options, now)
    elif kind in ("onsets", "days"):
        read_diary(path, options, now)
    else:
        recording, schedule = open_recording(path), load_schedule("visual-evoked")
        found = inspect_recording(recording, [schedule])
        json.dumps(
            [found.duration_s, *(e.median_interval_s for e in found.events)], allow_nan=False
        )
        for block in measure_recording(recording, schedule, Reading(_ZONE)):
            json.dumps([vars(value) for value in block.features.values()], allow_nan=False)


def main(count, *kinds):
    """Print each kind's outcomes and slowest file. On POSIX, memory is capped at 2 GiB.

    A file that takes 30 s ends the run.
    """
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    warnings.simplefilter("error")
    n_faults = 0
    for kind in kinds or KINDS:
        tally, slowest = Counter(), (0.0, 0)
        with tempfile.TemporaryDirectory() as folder:
            for seed, path in enumerate(mutations(kind, Path(folder), range(int(count)))):
                began_s = time.perf_counter()
                faulthandler.dump_traceback_later(30, exit=True)
                try:
                    result = outcome(kind, path)
                except Exception as error:
                    result = f"fault: {error!r}"
                # The first also loads the imports and kernels.
                slowest = max(slowest, (time.perf_counter() - began_s if seed else 0, seed))
                tally[result.partition(":")[0]] += 1
                if result.startswith("fault"):
                    print(kind, seed, result)
        print(kind, dict(tally), "slowest: {:.2f} s, seed {}".format(*slowest), flush=True)
        n_faults += tally["fault"]
    return int(n_faults > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
