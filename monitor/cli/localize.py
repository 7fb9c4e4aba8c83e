"""`excitability localize`."""


def localize() -> None:
    """Not built yet."""
    raise NotImplementedError
