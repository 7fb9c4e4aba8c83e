"""The one rule for turning times into samples."""

Window = tuple[float, float]


def window_samples(window: Window, sfreq: float) -> tuple[int, int]:
    """Give a window's first sample and the one after its last, counted from the stimulus."""
    first = round(window[0] * sfreq)
    return first, first + round((window[1] - window[0]) * sfreq)


def union(*windows: Window) -> Window:
    """Give the shortest window that holds all the given ones."""
    return min(window[0] for window in windows), max(window[1] for window in windows)


def widen(window: Window, margin_s: float) -> Window:
    """Add a margin to both ends of a window."""
    return window[0] - margin_s, window[1] + margin_s
