"""Backfill: what is left to do, the workers that measure it, and the one writer."""
