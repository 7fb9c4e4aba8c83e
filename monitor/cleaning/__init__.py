"""From a raw block to clean trials, on arrays only. `clean.clean` runs the steps in order."""
