"""Describes where the pixels of a swath lie, when they are on no map grid."""


class Geolocation:
    """Places the pixels of the whole cube, before any `--bounds`."""
