"""Holds the formats that keep each band in a file of its own."""

from typing import Any

FORMATS: tuple[Any, ...] = ()
