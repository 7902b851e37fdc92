"""Puts a header back over its columns when it was written with one cell too few or too many."""

from itertools import takewhile

from unmix.notes import Note
from unmix.readers.tables.band_axis import HEADER_LABEL, cell_at, is_axis_title
from unmix.readers.tables.cells import Row
from unmix.readers.text.band_labels import band_key, parse_band_label
from unmix.readers.text.numbers import NumberStyle


def align_header(source: str, head: list[Row], style: NumberStyle) -> tuple[list[Row], list[Note]]:
    """Allow for R, which writes no title over its row names, and for numpy, which writes "#" before the titles."""
    for index, row in enumerate(head[:-1]):
        remarks = sum(1 for _ in takewhile(_is_remark, head[index + 1 : index + 6])) if not _is_remark(row) else 0
        if not (body := head[index + 1 + remarks : index + 9 + remarks]):
            break
        width = max(map(_filled_width, body))
        if row.cells[0] == "#" and len(row.cells) == width + 1 == len(body[0].cells) + 1:
            return [*head[:index], Row(row.number, row.cells[1:]), *head[index + 1 :]], []
        if _filled_width(row) == width - 1 and _is_header_of(head[max(index - 3, 0) : index], row, body, style):
            if not _first_title_is_missing(row, body, style):
                break
            text = f"{source}: the header in row {row.number} is one cell short, so the first column has no title."
            aligned = Row(row.number, ["", *row.cells[: width - 1]])
            # Where the last cell is there but empty, the title that is missing could also be the last.
            note = Note("library", text, warning=len(row.cells) >= width)
            return [*head[:index], aligned, *head[index + 1 + remarks :]], [note]
    return head, []


def _filled_width(row: Row) -> int:
    return len(row.cells) - next(count for count, cell in enumerate(reversed(row.cells)) if cell)


def _is_header_of(above: list[Row], row: Row, body: list[Row], style: NumberStyle) -> bool:
    """Say whether a short row heads the rows below, and is not a title, a remark or a row of values."""
    width, row_names = _filled_width(row) + 1, [below.cells[0] for below in body[:2]]
    padded = len(row.cells) >= width
    return (
        all(row.cells[: width - 1])
        and not row.cells[0].startswith("#")
        and all(name and not HEADER_LABEL.fullmatch(name) and not is_axis_title(name) for name in row_names)
        and all(2 * len(below.cells) > width and any(map(style.is_number, below.cells[1:])) for below in body[:2])
        and not any(_filled_width(other) >= width - (not padded) and not _is_remark(other) for other in above)
        and not (style.is_number(row.cells[0]) and (padded or width < 4))
    )


def _is_remark(row: Row) -> bool:
    return row.cells[0].startswith("#") or _filled_width(row) == 1


def _first_title_is_missing(header: Row, body: list[Row], style: NumberStyle) -> bool:
    """Say whether the titles fit the columns after the first, and not the columns before the last."""
    width, title = _filled_width(header) + 1, header.cells[0]
    body = [row for row in body if len(row.cells) >= width]
    first, second, last = ([cell_at(row, column) for row in body] for column in (0, 1, width - 1))
    if len(set(first)) < len(first):
        return False  # row names never repeat
    if is_axis_title(title):
        counted = all(map(str.isdecimal, first))
        return second == first or all(map(band_key, second)) or (counted and _rises_like_an_axis(second, style))
    if None in map(style.parse, last) and style.is_number(cell_at(body[0], width - 2)):
        # Words in the last column are untitled remarks, unless the bands' titles end before the last one.
        labels = [parse_band_label(cell, style) for cell in header.cells[: width - 1]]
        return bool(any(labels) and not labels[-1])
    return not (HEADER_LABEL.fullmatch(title) and any(style.is_number(c) and not c.isdecimal() for c in second))


def _rises_like_an_axis(cells: list[str], style: NumberStyle) -> bool:
    values = [style.parse(cell) or 0.0 for cell in cells]
    return values[0] >= 0.19 and values == sorted(set(values))
