"""What is kept: one SQLite file in the home folder."""
