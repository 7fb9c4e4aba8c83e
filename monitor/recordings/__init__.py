"""From files to blocks and diaries. `formats.readers.open_recording` picks the reader."""
