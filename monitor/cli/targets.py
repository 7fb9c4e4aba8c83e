"""`excitability targets`."""


def targets() -> None:
    """Not built yet."""
    raise NotImplementedError
