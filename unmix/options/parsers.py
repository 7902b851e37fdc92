"""Parses the values of options, given as text or as Python values.

Each parser raises ValueError with what it expects, in words that complete "Give …".
"""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

_LEAST_MEMORY = 400_000_000
_MOST_EXTRACTED = 100


def choice(allowed: tuple[str, ...], value: Any) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"one of {', '.join(allowed)}")
    return value.lower()


def switch(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("True or False")
    return bool(value)


def number(value: Any, expectation: str = "a number") -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(expectation) from None


def finite(value: Any) -> float:
    if not math.isfinite(parsed := number(value)):
        raise ValueError("a finite number")
    return parsed


def positive(value: Any) -> float:
    expectation = "a number above zero"
    if not 0 < (parsed := number(value, expectation)) < math.inf:
        raise ValueError(expectation)
    return parsed


def whole(least: int, most: int) -> Callable[[Any], int]:
    """Return a parser of the whole numbers from `least` to `most`."""
    expectation = f"a whole number from {least} to {most:,}"

    def parse(value: Any) -> int:
        parsed = number(value, expectation)
        if not (least <= parsed <= most and parsed.is_integer()):
            raise ValueError(expectation)
        return int(parsed)

    return parse


def count_or_auto(value: Any) -> int | str:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    try:
        return whole(1, _MOST_EXTRACTED)(None if isinstance(value, bool) else value)
    except ValueError as expectation:
        raise ValueError(f"auto, or {expectation}") from None


def sparsity(value: Any) -> str | float:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    expectation = "auto, or a number that is zero or more"
    if not 0 <= (parsed := number(value, expectation)) < math.inf:
        raise ValueError(expectation)
    return parsed


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a name")
    return str(os.fspath(value))


def ranges(value: Any) -> tuple[tuple[float, float], ...]:
    """Parse "1340-1445,1790-1955", or a list whose items are such text or (low, high) pairs."""
    expectation = "wavelength ranges in nm, low to high, such as 1340-1445,1790-1955"
    try:
        items = [value] if isinstance(value, str) else value
        parsed = tuple((float(ends[0]), float(ends[-1])) for item in items for ends in _range_ends(item))
    except (TypeError, ValueError, LookupError):
        raise ValueError(expectation) from None
    if not all(0 <= low <= high < math.inf for low, high in parsed):
        raise ValueError(expectation)
    return parsed


def _range_ends(item: Any) -> Iterator[Any]:
    if isinstance(item, str):
        yield from (re.split("[-–]", part, maxsplit=1) for part in item.split(",") if part.strip())
    else:
        yield item


def ranges_text(value: tuple[tuple[float, float], ...]) -> str:
    return ",".join(f"{low:.10g}-{high:.10g}" for low, high in value)


def bounds(value: Any) -> tuple[float, float, float, float]:
    expectation = "LEFT,BOTTOM,RIGHT,TOP in the cube's coordinates, with left < right and bottom < top"
    left, bottom, right, top = _numbers(value, 4, expectation)
    if not (-math.inf < left < right < math.inf and -math.inf < bottom < top < math.inf):
        raise ValueError(expectation)
    return left, bottom, right, top


def geometry(value: Any) -> tuple[float, float]:
    expectation = "INCIDENCE,EMERGENCE in degrees from the vertical, each from 0 to under 90, such as 30,0"
    incidence, emergence = _numbers(value, 2, expectation)
    if not (0 <= incidence < 90 and 0 <= emergence < 90):
        raise ValueError(expectation)
    return incidence, emergence


def _numbers(value: Any, count: int, expectation: str) -> list[float]:
    try:
        parsed = [float(part) for part in (value.replace(",", " ").split() if isinstance(value, str) else value)]
    except (TypeError, ValueError):
        raise ValueError(expectation) from None
    if len(parsed) != count:
        raise ValueError(expectation)
    return parsed


def numbers_text(value: tuple[float, ...]) -> str:
    return ",".join(map(str, value))


def memory(value: Any) -> int:
    # Imported here, so that --help does not wait for dask.
    from dask.utils import parse_bytes

    expectation = f"a size such as 800MB or 4GB, of at least {_LEAST_MEMORY // 10**6}MB"
    try:
        size = parse_bytes(float(value) if isinstance(value, numbers.Real) else str(value).strip())
    except (ValueError, OverflowError):
        raise ValueError(expectation) from None
    if size < _LEAST_MEMORY:
        raise ValueError(expectation)
    return size
