"""`excitability latency`."""


def latency() -> None:
    """Not built yet."""
    raise NotImplementedError
