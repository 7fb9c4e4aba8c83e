"""The pipeline, and the jobs that call it."""
