"""Stimulation targets from resting fMRI, and sources of evoked EEG, after Shafi (2016)."""
