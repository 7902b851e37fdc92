"""Prints text and tables without rich's console, whose import would add a twentieth to a small run."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TextIO

from rich.cells import cell_len, chop_cells

# Names from users' files are printed, and must not move the cursor or restyle the terminal.
_CONTROL_CODES = dict.fromkeys(map(ord, "\a\b\v\f\r\x1b"))
_GAP = "   "
_LEAST_NAME_WIDTH = 10


def printable(text: str) -> str:
    return text.translate(_CONTROL_CODES)


def print_text(text: str, stream: TextIO | None) -> None:
    if stream:
        stream.write(printable(text) + "\n")
        stream.flush()


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print a row of titles and then the others. Each has a name, folded to fit the terminal, and then numbers."""
    names = [" ".join(printable(row[0]).expandtabs(1).splitlines()) for row in rows]
    widths = [max(map(len, column)) for column in list(zip(*rows, strict=True))[1:]]
    numbers_width = sum(widths) + len(_GAP) * len(widths)
    room = max(shutil.get_terminal_size().columns - numbers_width, _LEAST_NAME_WIDTH)
    name_width = min(max(map(cell_len, names)), room)
    entries = []
    for name, row in zip(names, rows, strict=True):
        lines = [part for line in textwrap.wrap(name, name_width) for part in chop_cells(line, name_width)]
        first, *rest = lines or [""]
        numbers = [text.rjust(width) for text, width in zip(row[1:], widths, strict=True)]
        entries.append("\n".join([_GAP.join([first + " " * (name_width - cell_len(first)), *numbers]), *rest]))
    is_unicode = (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")
    entries.insert(1, ("─" if is_unicode else "-") * (name_width + numbers_width))
    print_text("\n".join(entries), sys.stdout)
