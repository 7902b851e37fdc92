"""Every option of a run, checked once. The command and the Python functions share these names."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from unmix.errors import InputError
from unmix.presets import PRESETS

SOLVERS = ("gpg", "gpg-paper", "fcls")
MAX_DRAWS = 1000
MIN_MEMORY = 400_000_000


@dataclass(frozen=True)
class Options:
    """Build with `parse_options`. None means that the choice is left to the program."""

    solver: str = "gpg"
    sparsity: str | float = "auto"
    fixed_lambda: bool = False
    tol: float | None = None
    max_iter: int | None = None
    max_endmembers: int | None = None

    class_column: str | None = None
    per_spectrum: bool = False
    library_scale: float | None = None

    cube_scale: float | None = None
    nodata: float | None = None
    mask: str | None = None
    wavelengths: str | None = None
    exclude: tuple[tuple[float, float], ...] = ()
    bounds: tuple[float, float, float, float] | None = None

    preset: str | None = None
    normalize: str = "none"
    shade: bool = False
    weighting: str = "none"
    draws: int = 0
    seed: int = 0
    prune: bool = False
    spatial: bool = False

    overwrite: bool = False
    truth: str | None = None
    residuals: bool = False
    cog: bool = False
    no_report: bool = False
    dry_run: bool = False

    workers: int | None = None
    memory: int | None = None
    scheduler: str | None = None
    resume: bool = False


def parse_options(keywords: Mapping[str, Any]) -> Options:
    """Check keywords, given as Python values or as typed text. A keyword given beside a preset wins."""
    names = [field.name for field in fields(Options)]
    given = {}
    for name, value in keywords.items():
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(names)}."
            raise InputError(f"There is no option {name!r}. {remedy}")
        if value is None:
            continue
        try:
            given[name] = _PARSERS.get(name, _switch)(value)
        except ValueError as expectation:
            raise InputError(f"{flag(name)} cannot be {value!r}. Give {expectation}.") from None
    options = Options(**{**PRESETS.get(given.get("preset", ""), {}), **given})
    if options.solver == "fcls" and given.get("sparsity", "auto") not in ("auto", 0):
        raise InputError("--solver fcls has no sparsity penalty. Leave out --sparsity, or use --solver gpg.")
    return options


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _choice(allowed: tuple[str, ...], value: Any) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"one of {', '.join(allowed)}")
    return value.lower()


def _switch(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("True or False")
    return bool(value)


def _number(value: Any, expectation: str = "a number") -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(expectation) from None


def _positive(value: Any) -> float:
    expectation = "a number above zero"
    if not 0 < (number := _number(value, expectation)) < math.inf:
        raise ValueError(expectation)
    return number


def _whole(least: int, most: int, value: Any) -> int:
    expectation = f"a whole number from {least} to {most:,}"
    number = _number(value, expectation)
    if not (least <= number <= most and number.is_integer()):
        raise ValueError(expectation)
    return int(number)


def _sparsity(value: Any) -> str | float:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    expectation = "auto, or a number that is zero or more"
    if not 0 <= (number := _number(value, expectation)) < math.inf:
        raise ValueError(expectation)
    return number


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a name")
    return str(os.fspath(value))


def _ranges(value: Any) -> tuple[tuple[float, float], ...]:
    expectation = "wavelength ranges in nm, low to high, such as 1340-1445,1790-1955"
    try:
        if isinstance(value, str):
            value = [re.split("[-–]", part, maxsplit=1) for part in value.split(",") if part.strip()]
        ranges = tuple((float(ends[0]), float(ends[-1])) for ends in value)
    except (TypeError, ValueError, IndexError):
        raise ValueError(expectation) from None
    if not all(0 <= low <= high < math.inf for low, high in ranges):
        raise ValueError(expectation)
    return ranges


def _bounds(value: Any) -> tuple[float, float, float, float]:
    expectation = "LEFT,BOTTOM,RIGHT,TOP in the cube's coordinates, with left < right and bottom < top"
    try:
        parts = value.replace(",", " ").split() if isinstance(value, str) else value
        left, bottom, right, top = map(float, parts)
    except (TypeError, ValueError):
        raise ValueError(expectation) from None
    if not (-math.inf < left < right < math.inf and -math.inf < bottom < top < math.inf):
        raise ValueError(expectation)
    return left, bottom, right, top


def _memory(value: Any) -> int:
    expectation = f"a size such as 800MB or 4GB, of at least {MIN_MEMORY // 10**6}MB"
    if not isinstance(value, numbers.Real):
        size = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", str(value).lower())
        if not size:
            raise ValueError(expectation)
        value = float(size[1]) * (1024 if size[3] else 1000) ** " kmgt".index(size[2] or " ")
    if not MIN_MEMORY <= float(value) < math.inf:
        raise ValueError(expectation)
    return int(float(value))


# Options that are not listed are switches.
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "solver": partial(_choice, SOLVERS),
    "sparsity": _sparsity,
    "tol": _positive,
    "max_iter": partial(_whole, 1, 10**7),
    "max_endmembers": partial(_whole, 1, 10**6),
    "class_column": _text,
    "library_scale": _positive,
    "cube_scale": _positive,
    "nodata": _number,
    "mask": _text,
    "wavelengths": _text,
    "exclude": _ranges,
    "bounds": _bounds,
    "preset": partial(_choice, tuple(PRESETS)),
    "normalize": partial(_choice, ("brightness", "none")),
    "weighting": partial(_choice, ("variability", "none")),
    "draws": partial(_whole, 0, MAX_DRAWS),
    "seed": partial(_whole, 0, 2**32 - 1),
    "truth": _text,
    "workers": partial(_whole, 1, 1024),
    "memory": _memory,
    "scheduler": _text,
}
