"""Analyses across people and modalities: group statistics, and imaging."""
