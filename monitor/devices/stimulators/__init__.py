"""A driver for each stimulator. `drivers.DRIVERS` lists them."""
