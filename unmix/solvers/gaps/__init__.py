"""Holds the default solver's form for pixels that each lack a few bands of their own."""


def most_gaps(bands: int) -> int:
    """Return the number of bands that a pixel may lack. The work grows with it, and the accuracy falls."""
    return min(bands // 4, max(16, min(bands // 24, 256)))
