"""Gives a library its classes from one of its columns."""

from collections.abc import Collection
from dataclasses import replace

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.detectors import JOINS_COLUMN
from unmix.readers.libraries.library import Library, folded
from unmix.readers.text.numbers import MISSING

_TOPIC = "classes"


def with_classes(library: Library, column: str | None) -> Library:
    """Take classes from `column`, or else from one called "class". Without either, note which columns could serve."""
    notes = [note for note in library.notes if note.topic != _TOPIC]
    if column and _plain(column) == "mineral" and "mineral" not in map(_plain, library.metadata):
        from unmix.readers.libraries.mineral_names import mineral_names

        library = replace(library, metadata={**library.metadata, "mineral": mineral_names(library.names)})
    if (title := find_column(library.metadata, column or "class")) is None:
        if column and not (_plain(column) == "class" and library.classes is not None):
            remedy = (
                f"Its columns are: {listed(library.metadata, 30)}." if library.metadata else "Leave out --class-column."
            )
            raise InputError(f"{library.source}: has no column {column!r}. {remedy}")
        if library.classes is None and (candidates := _candidates(library)):
            text = (
                f"{library.source} has no 'class' column, so each spectrum gets a band; "
                f"--class-column could be {listed(candidates, 12)}."
            )
            notes.append(Note(_TOPIC, text))
        return replace(library, notes=tuple(notes))

    labels = list(library.metadata[title])
    if unclassed := [index for index, label in enumerate(labels) if label.lower() in MISSING]:
        text = f"Spectra with no class count as classes of their own: {listed(library.names[i] for i in unclassed)}."
        notes.append(Note(_TOPIC, text, warning=True))
        for index in unclassed:
            labels[index] = library.names[index]
    spelling: dict[str, str] = {}
    classes = [spelling.setdefault(folded(label), label) for label in labels]
    if merged := {f"{label!r} as {kept!r}": None for label, kept in zip(labels, classes, strict=True) if label != kept}:
        notes.append(
            Note(_TOPIC, f"Classes that differ only in case, spacing or Unicode form are one: {listed(merged)}.")
        )
    return replace(library, classes=classes, notes=tuple(notes))


def find_column(titles: Collection[str], column: str) -> str | None:
    """Return the title that names this column, whatever its case and spacing."""
    return column if column in titles else next((title for title in titles if _plain(title) == _plain(column)), None)


def _plain(key: str) -> str:
    return folded(key.replace("_", " "))


def _candidates(library: Library) -> list[str]:
    def could_be_classes(values: set[str]) -> bool:
        measured = any("." in value and value.lstrip("-").replace(".", "", 1).isdigit() for value in values)
        return 1 < len(values) < len(library.names) and not measured

    return [key for key, values in library.metadata.items() if key != JOINS_COLUMN and could_be_classes(set(values))]
