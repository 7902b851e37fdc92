"""What a format is shown when it is asked whether a cube is its own."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from unmix.options import Options
from unmix.readers.addresses import Downloaded, require_local
from unmix.readers.envi_header import EnviHeader, find_envi_header
from unmix.readers.signatures import is_hdf5, is_library_table
from unmix.readers.text.encodings import first_bytes


@dataclass(frozen=True)
class Request:
    """A cube to open. Each fact about it is looked up when a format first asks, and only once."""

    name: str  # as the user gave it, but an address is without its secrets
    path: Path
    options: Options = field(default_factory=Options)
    library_bands: int | None = None  # tells the band axis of an array that labels none
    address: str | None = field(default=None, repr=False)  # whole; its format comes before those that use `path`

    def __post_init__(self) -> None:
        if isinstance(self.name, Downloaded) and self.path == Path(self.name):
            object.__setattr__(self, "path", self.name.copy)

    def for_part(self, path: Path) -> "Request":
        """Return the request for one file of a product, under the name that the user gave."""
        return replace(self, path=path, address=None)

    @cached_property
    def head(self) -> bytes:
        """The file's first bytes. A folder has none."""
        require_local(self.name, "for this use it")
        return b"" if self.path.is_dir() else first_bytes(self.path)

    @cached_property
    def may_be_raster(self) -> bool:
        """Whether this is a file, and not a table."""
        return not self.path.is_dir() and not is_library_table(self.path, self.head)

    @cached_property
    def envi_header(self) -> EnviHeader | None:
        """The ENVI header that this file is, or that stands beside it."""
        return find_envi_header(self.path) if self.may_be_raster else None

    @cached_property
    def hdf5_members(self) -> frozenset[str]:
        """The names at the root of an HDF5 or netCDF-4 file. Other files have none, and do not load h5py."""
        if not is_hdf5(self.head):
            return frozenset()
        from unmix.readers.hdf5 import open_hdf5

        with open_hdf5(self.path) as file:
            return frozenset(file)
