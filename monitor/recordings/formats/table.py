"""The formats, by the ending of their files."""

from pkgutil import resolve_name

from monitor.recordings.recording import Format

# An ending in lower case, then a module of this folder and the `Format` in it.
_TABLE = {
    ".edf": "edf:EDF",
    ".bdf": "edf:EDF",
    ".rec": "edf:EDF",
    ".vhdr": "brainvision:BRAINVISION",
    ".ahdr": "brainvision:BRAINVISION",
    ".fif": "through_mne:FIF",
    ".fif.gz": "through_mne:FIF",
    ".set": "through_mne:EEGLAB",
    ".csv": "headband:HEADBAND",
    ".tsv": "headband:HEADBAND",
    ".xdf": "xdf:XDF",
    ".lay": "persyst:PERSYST",
    ".mat": "matlab:MATLAB",
    ".eeg": "vendors:NIHON_KOHDEN",
    ".cnt": "vendors:CNT",
    ".data": "vendors:NICOLET",
    ".raw": "vendors:EGI",
    ".mff": "vendors:MFF",
    ".mefd": "vendors:MEF",
    ".ds": "vendors:CTF",
    ".gdf": "vendors:GDF",
    ".nedf": "vendors:NEDF",
    ".nxe": "vendors:EXIMIA",
    ".cdt": "vendors:CURRY",
    ".dat": "vendors:DAT",
    ".sqd": "vendors:KIT",
    ".con": "vendors:KIT",
    **{f".ns{number}": "vendors:BLACKROCK" for number in range(1, 7)},
}
FORMATS: dict[str, Format] = {
    ending: resolve_name(f"{__package__}.{place}") for ending, place in _TABLE.items()
}
