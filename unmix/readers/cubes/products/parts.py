"""Finds the files of a product, and reads them alike from a folder or an archive."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.products.archive import ARCHIVE_ENDINGS, Archive, Member, is_archive
from unmix.readers.limits import check_metadata_size
from unmix.readers.text.encodings import reading

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".bsq", ".bil", ".bip")


@dataclass(frozen=True)
class DiskFile:
    file: Path

    def __str__(self) -> str:
        return str(self.file)

    @property
    def place(self) -> PurePath:
        return self.file

    def find(self, relative: str) -> "DiskFile | None":
        """Return the file at this path from the part's folder, if there is one."""
        with reading(self.file.parent / relative):
            return DiskFile(path) if (path := self.file.parent / relative).is_file() else None

    def read_metadata(self) -> bytes:
        with reading(self.file):
            check_metadata_size(self, self.file.stat().st_size)
            return self.file.read_bytes()

    def gdal_name(self) -> str:
        return str(self.file)


@dataclass(frozen=True)
class ArchivedFile:
    archive: Archive
    member: Member

    def __str__(self) -> str:
        return f"{self.archive}/{self.place}"

    @property
    def file(self) -> Path:
        return self.archive.path

    @property
    def place(self) -> PurePath:
        return self.member.place

    def find(self, relative: str) -> "ArchivedFile | None":
        wanted = self.place.parent / relative
        return next((replace(self, member=each) for each in self.archive.members if each.place == wanted), None)

    def read_metadata(self) -> bytes:
        check_metadata_size(self, self.member.size)
        return self.archive.read_bytes(self.member)

    def gdal_name(self) -> str:
        return self.archive.gdal_name(self.member)


Part = DiskFile | ArchivedFile


def holds_parts(path: Path) -> bool:
    return path.is_dir() or is_archive(path)


def parts_at(path: Path) -> list[Part]:
    """Return the files in an archive or a folder, or those beside a file."""
    if is_archive(path):
        return _archived_parts(Archive.at(path))
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    with reading(folder):
        entries = [entry for entry in sorted(folder.iterdir()) if not _is_hidden(PurePosixPath(entry.name))]
        # Unpacking often puts a product's folder inside another.
        if len(entries) == 1 and entries[0].is_dir() and not entries[0].is_symlink():
            return parts_at(entries[0])
        return [DiskFile(entry) for entry in entries if not entry.is_dir()]


def files_of(parts: Iterable[Part]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(part.file for part in parts))


def only_product(name: str, products: Iterable[Any]) -> Any:
    """Return the one product that a folder or an archive holds, and refuse several."""
    if len(found := sorted(set(products), key=str)) > 1:
        raise InputError(
            f"{name}: holds {len(found)} products ({listed(found, 3)}). Give each one's own metadata file or folder."
        )
    return found[0]


def missing_parts(name: str, missing: Iterable[str]) -> InputError:
    return InputError(f"{name}: the product lacks {listed(missing)}. Download it again, with all its files.")


def parse_xml(part: Part) -> ElementTree.Element:
    content = part.read_metadata()
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{part}: this metadata is damaged ({error}). Download it again.") from None


def _archived_parts(archive: Archive) -> list[Part]:
    members = sorted((member for member in archive.members if not _is_hidden(member.place)), key=lambda each: each.name)
    inner = [member for member in members if member.name.lower().endswith(ARCHIVE_ENDINGS)]
    # An EnMAP order comes as a tar.gz around the product's zip.
    if inner and not archive.inner and not any(member.name.lower().endswith(RASTER_SUFFIXES) for member in members):
        if len(inner) > 1:
            raise InputError(f"{archive}: holds {len(inner)} archives. Unpack it, and give those.")
        return _archived_parts(replace(archive, inner=inner[0]))
    return [ArchivedFile(archive, member) for member in members]


def _is_hidden(place: PurePosixPath) -> bool:
    """Return whether this is one of the files that macOS adds to folders and archives, or is hidden like them."""
    return place.name.startswith(".") or "__MACOSX" in place.parts
