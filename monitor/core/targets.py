"""How stimulation targets from a scan are named among a patient's findings.

They lie apart from the imaging and the store, so that `--help` need not wait for either.
"""

TARGET = "target"  # The findings' kind.
TARGET_NAMES = ("connected", "control")
