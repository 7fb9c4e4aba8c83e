"""A reader for each file format. `readers.READERS` lists them."""
