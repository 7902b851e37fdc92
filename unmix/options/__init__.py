"""Checks the options of a run. The command and the Python functions share their names."""

from collections.abc import Mapping
from typing import Any

from unmix.errors import InputError
from unmix.options.catalogue import DECLARATIONS, Options
from unmix.options.declaration import flag
from unmix.options.presets import PRESETS
from unmix.solvers.catalogue import SOLVERS

__all__ = ["DECLARATIONS", "Options", "flag", "option_values", "parse_options"]


def parse_options(keywords: Mapping[str, Any]) -> Options:
    """Check keywords, given as Python values or as typed text. A keyword given beside a preset wins."""
    given = {}
    for name, value in keywords.items():
        if name not in DECLARATIONS:
            import difflib

            close = difflib.get_close_matches(name, DECLARATIONS, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(DECLARATIONS)}."
            raise InputError(f"There is no option {name!r}. {remedy}")
        if value is None:
            continue
        try:
            given[name] = DECLARATIONS[name].parse(value)
        except ValueError as expectation:
            raise InputError(f"{flag(name)} cannot be {value!r}. Give {expectation}.") from None
    implied = PRESETS[given["preset"]].options if "preset" in given else {}
    options = Options(**{**implied, **given}, given=frozenset(given))
    if not SOLVERS[options.solver].has_penalty and given.get("sparsity", "auto") not in ("auto", 0):
        raise InputError(
            f"--solver {options.solver} has no sparsity penalty. Leave out --sparsity, or use --solver gpg."
        )
    if options.mixing == "linear" and options.geometry != Options.geometry and "mixing" not in given:
        raise InputError("--geometry is for grains in contact. Add --mixing intimate or --preset powders.")
    if options.identify and options.extract is None:
        raise InputError("--identify names the endmembers that --extract finds. Add --extract, or leave it out.")
    return options


def option_values(options: Options) -> dict[str, Any]:
    """Return the value of every option, by name."""
    return {name: getattr(options, name) for name in DECLARATIONS}
