"""Estimate the phase of a rhythm, and time a pulse to it."""
