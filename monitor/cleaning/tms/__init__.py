"""TMS-EEG cleaning by ICA. `clean.py` runs the steps in order."""
