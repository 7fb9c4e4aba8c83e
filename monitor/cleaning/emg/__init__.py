"""From a block's EMG to a muscle's trials. `clean.py` runs the steps in order."""
