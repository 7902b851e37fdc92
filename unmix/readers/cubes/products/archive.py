"""Lists and reads the members of a zip or tar file.

An uncompressed member is read where it lies. A compressed one would have to be inflated from its start for every
window, so each process unpacks it once.
"""

import struct
import threading
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from weakref import WeakValueDictionary

from unmix.errors import InputError
from unmix.readers.cubes.products.scratch import Scratch
from unmix.readers.limits import check_archive_size
from unmix.readers.text.encodings import first_bytes, reading

ARCHIVE_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field, which the data follows


class Member(NamedTuple):
    name: str
    size: int
    start: int | None  # the position of its bytes, or None if they are compressed

    @property
    def place(self) -> PurePosixPath:
        return PurePosixPath(self.name.replace("\\", "/"))


class _Opened(Scratch):
    members: tuple[Member, ...] | None = None


_opened: WeakValueDictionary[Any, _Opened] = WeakValueDictionary()
# Each format looks at an archive in turn, and a worker may get it anew with each task.
_latest: deque[_Opened] = deque(maxlen=2)
_lock = threading.Lock()


@dataclass(frozen=True)
class Archive:
    path: Path  # on disk
    stamp: tuple[int, int]  # its size and time, so that a replaced file is not served from an old copy
    inner: Member | None = None  # set for an archive that is a member of the one on disk

    @classmethod
    def at(cls, path: Path) -> "Archive":
        with reading(path):
            status = path.stat()
        return cls(path.absolute(), (status.st_size, status.st_mtime_ns))

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.path, self.stamp, self.inner)

    def __str__(self) -> str:
        return f"{self.path}/{self.inner.place}" if self.inner else str(self.path)

    @property
    def members(self) -> tuple[Member, ...]:
        """The ordinary files, without folders or links."""
        if self._state.members is None:
            with self._errors():
                self._state.members = tuple(self._zip_members() if self._is_zip else self._tar_members())
        return self._state.members

    def read_bytes(self, member: Member) -> bytes:
        with self._open(member) as file:
            return file.read(member.size)

    def unpacked(self, member: Member, keep_name: bool = False) -> Path:
        """Return the path of a temporary copy of a member."""
        check_archive_size(self, unpacked_bytes=member.size)
        return self._state.unpacked(f"members/{member.place}", lambda: self._open(member), keep_name)

    def gdal_name(self, member: Member) -> str:
        # GDAL takes a size of zero for the rest of the file.
        if member.start is None or not member.size:
            return str(self.unpacked(member))
        return f"/vsisubfile/{member.start}_{member.size},{self._file}"

    @cached_property
    def _state(self) -> _Opened:
        with _lock:
            if (state := _opened.get(key := (self.path, self.stamp, self.inner))) is None:
                _latest.append(state := _opened.setdefault(key, _Opened(str(self))))
            return state

    @cached_property
    def _outer(self) -> "Archive":
        return Archive(self.path, self.stamp)

    @cached_property
    def _file(self) -> Path:
        """The zip or tar file itself, without any gzip around it."""
        path = self._outer.unpacked(self.inner) if self.inner else self.path
        if not first_bytes(path).startswith(b"\x1f\x8b"):
            return path
        import gzip

        with self._errors():
            return self._state.unpacked("whole.tar", lambda: gzip.open(path))

    @cached_property
    def _is_zip(self) -> bool:
        return first_bytes(self._file).startswith(b"PK")

    def _zip_members(self) -> Iterator[Member]:
        import zipfile

        with zipfile.ZipFile(self._file) as archive, self._file.open("rb") as file:
            check_archive_size(self, members=len(archive.infolist()))
            for entry in archive.infolist():
                if entry.flag_bits & 1:
                    raise InputError(f"{self}: needs a password. Unpack it, and give the product's folder.")
                start = None
                if entry.compress_type == zipfile.ZIP_STORED:
                    file.seek(entry.header_offset)
                    start = sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))) + file.tell()
                if not entry.is_dir():
                    yield Member(entry.filename, entry.file_size, start)

    def _tar_members(self) -> Iterator[Member]:
        import tarfile

        with tarfile.open(self._file, "r:") as archive:
            for count, entry in enumerate(archive, start=1):
                check_archive_size(self, members=count)
                if entry.isreg() and not entry.issparse():
                    yield Member(entry.name, entry.size, entry.offset_data)

    @contextmanager
    def _open(self, member: Member) -> Iterator[IO[bytes]]:
        import tarfile
        import zipfile

        with self._errors():
            if self._is_zip:
                with zipfile.ZipFile(self._file) as archive, archive.open(member.name) as file:
                    yield file
            else:
                with tarfile.open(self._file, "r:") as tar:
                    content = tar.extractfile(member.name)
                    assert content is not None
                    yield content

    @contextmanager
    def _errors(self) -> Iterator[None]:
        import gzip
        import tarfile
        import zipfile

        damage = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, struct.error, EOFError, KeyError)
        with reading(self):
            try:
                yield
            except (*damage, UnicodeError) as error:
                raise InputError(f"{self}: is damaged or cut short ({error}). Download it again.") from None
            except NotImplementedError as error:
                raise InputError(f"{self}: cannot be read ({error}). Unpack it, and give its folder.") from None


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_ENDINGS) and path.is_file()
