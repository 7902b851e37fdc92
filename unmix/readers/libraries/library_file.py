"""A file offered as a library, and what a module must provide to read one."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from unmix.errors import InputError
from unmix.readers.envi_header import EnviHeader, find_envi_header
from unmix.readers.libraries.library import Library
from unmix.readers.signatures import TABLE_SUFFIXES
from unmix.readers.text.encodings import first_bytes, is_text, lines_in


@dataclass
class LibraryFile:
    """Holds the start of a file, read once, for each format to look at."""

    source: str  # as the user gave it, for messages
    path: Path
    cache: dict[Any, Any] = field(default_factory=dict)  # shared by the files of one folder

    @cached_property
    def head(self) -> bytes:
        return first_bytes(self.path)

    @cached_property
    def lines(self) -> list[str]:
        """The first lines that are not blank. A binary file has none."""
        return lines_in(self.head) if is_text(self.head) else []

    @cached_property
    def envi_header(self) -> EnviHeader | None:
        return None if self.suffix in TABLE_SUFFIXES else find_envi_header(self.path)

    @cached_property
    def suffix(self) -> str:
        return self.path.suffix.lower()


class LibraryFormat(Protocol):
    """A module in `formats`.

    A format with a file for each spectrum also sets `FOLDER_COLUMN`. Its files are then gathered from folders, and
    the column of that name holds each file's subfolder.
    """

    def recognises(self, file: LibraryFile) -> bool: ...

    def read(self, file: LibraryFile) -> Library: ...


class NoReflectanceError(InputError):
    """The file is whole but holds something else, such as radiance. In a folder it is skipped with a warning."""


class CompanionFileError(InputError):
    """The file only describes other files, as a list of wavelengths does. In a folder it is skipped."""
