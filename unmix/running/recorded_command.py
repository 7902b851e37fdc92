"""Writes the command line that repeats a run."""

import os
import shlex
from pathlib import Path

from unmix.options import DECLARATIONS, Options, flag, option_values
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.classes import with_classes
from unmix.readers.libraries.library import Library
from unmix.readers.marks.opening import EndmemberSource
from unmix.running.provenance import preset_with_own_steps, turned_off


def command_line(cube: Cube, source: EndmemberSource, folder: Path, options: Options) -> str:
    """Return the command that repeats the run, with the options that a preset stood for written out."""
    words = ["unmix", _as_path(cube.name), *([_as_path(source.source)] if source else []), "-o", _as_path(str(folder))]
    values = option_values(options) | {
        "preset": preset_with_own_steps(options.preset),
        "class_column": options.class_column or (_class_column(source) if isinstance(source, Library) else None),
    }
    defaults, needed = option_values(Options()), set(turned_off(options))
    if options.geometry != Options.geometry:
        needed.add("mixing")  # --geometry is refused without it
    for name, value in values.items():
        declared = DECLARATIONS[name]
        if not declared.changes_result or (value == defaults[name] and name not in needed):
            continue
        if declared.metavar is not None:
            words += [flag(name), declared.as_text(value)]
        elif value or declared.negatable:
            words.append(flag(name if value else f"no_{name}"))
    return shlex.join(words)


def _as_path(text: str) -> str:
    """Return a path in a form that cannot be taken for an option."""
    return f".{os.sep}{text}" if text.startswith("-") else text


def _class_column(library: Library) -> str | None:
    """Return the column that a Library's classes came from, or None if they need no --class-column."""
    if library.classes is not None:
        columns = sorted(library.metadata, key=lambda column: column.casefold() != "class")
        for column in columns:
            if with_classes(library, column).classes == library.classes:
                return None if column.casefold() == "class" else column
    return None
