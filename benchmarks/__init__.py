"""Measurements of speed and calibration, run by hand: see docs/performance.md."""
