"""From files to blocks and diaries. `formats.open_recording` picks the reader."""
