"""Keeps a name in a CSV file from being run as a formula by a spreadsheet, and gets the name back."""

import re

_LIKE_A_FORMULA = re.compile(r"'*[=+\-@]")


def to_spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that starts with =, +, - or @, or with apostrophes and then one of those."""
    return "'" + text if _LIKE_A_FORMULA.match(text) else text


def from_spreadsheet_text(cell: str) -> str:
    """Undo `to_spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _LIKE_A_FORMULA.match(cell) else cell
