"""Diaries, series and studies, from CSV, TSV and xlsx files."""
