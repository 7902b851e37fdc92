"""Describes an option: how it is parsed and shown, and what it affects."""

from collections.abc import Callable, Iterable
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple

from unmix.options import parsers

MOST_USED = "Most used"  # the section that --help opens with


class Declaration(NamedTuple):
    group: str  # its section of --help
    help: str
    parse: Callable[[Any], Any]
    metavar: str | None = None  # None for a switch
    negatable: bool = False  # a switch that also has a --no-… form
    repeatable: bool = False  # the parser gets a tuple of all the values typed
    changes_result: bool = True  # if not, --resume ignores it and the recorded command leaves it out
    files_only: bool = False  # unmix_cube refuses it
    is_input_file: bool = False  # the file is compared on --resume, and is never replaced by a result
    as_text: Callable[[Any], str] = str  # how the parsed value is typed


def value(default: Any, group: str, metavar: str, parse: Callable[[Any], Any], text: str, **traits: Any) -> Any:
    """Declare a dataclass field as an option that takes a value."""
    return field(default=default, metadata={"option": Declaration(group, text, parse, metavar, **traits)})


def switch(group: str, text: str, default: bool | None = False, **traits: Any) -> Any:
    """Declare a dataclass field as an option that is on or off."""
    return field(default=default, metadata={"option": Declaration(group, text, parsers.switch, **traits)})


def choice(default: str | None, group: str, names: Iterable[str], text: str) -> Any:
    """Declare a dataclass field as an option that takes one of `names`."""
    return value(default, group, "|".join(names), partial(parsers.choice, tuple(names)), text)


def input_file(group: str, text: str) -> Any:
    """Declare a dataclass field as an option that names a file to read."""
    return value(None, group, "FILE", parsers.text, text, is_input_file=True)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
