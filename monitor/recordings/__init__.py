"""From files to blocks and diaries. `formats` opens a recording, and `blocks.py` cuts it up."""
