"""How stimulation targets from a scan are named among a patient's findings."""

TARGET = "target"  # The findings' kind.
TARGET_NAMES = ("connected", "control")
