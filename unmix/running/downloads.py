"""Fetches the rasters that `--mask`, `--truth` and `--noise` name by an address."""

import hashlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from unmix.errors import InputError, UnmixError
from unmix.options import Options, flag
from unmix.readers.addresses import Downloaded, address_of, address_path, public_name, require_local

_RASTER_OPTIONS = ("mask", "truth", "noise")


@contextmanager
def local_copies(options: Options) -> Iterator[Options]:
    """Yield the options with each address replaced by a temporary copy of its file."""
    require_local(options.identify, "--identify")
    addresses = {name: address for name in _RASTER_OPTIONS if (address := address_of(getattr(options, name) or ""))}
    if not addresses:
        yield options
        return
    if options.scheduler:
        name = next(iter(addresses))
        require_local(addresses[name], f"with --scheduler, {flag(name)}")
    with tempfile.TemporaryDirectory(prefix="unmix-", ignore_cleanup_errors=True) as folder:
        copies: dict[str, Any] = {name: _download(address, Path(folder, name)) for name, address in addresses.items()}
        yield replace(options, **copies)


def _download(address: str, folder: Path) -> Downloaded:
    from unmix.readers.cubes.formats.remote.files import RemoteFile

    file, digest, name = RemoteFile.at(address), hashlib.sha256(), Downloaded(public_name(address))
    if b"<VRTDataset" in file.head or file.head.startswith(b"ENVI"):
        raise InputError(f"{name}: needs other files, and only a cube's are fetched. Give a GeoTIFF, or a local copy.")
    name.copy = folder / (re.sub(r"[^\w.-]|^\.", "_", address_path(address).name[-100:]) or "raster")
    try:
        folder.mkdir()
        with name.copy.open("wb") as copy:
            for part in file.parts():
                copy.write(part)
                digest.update(part)
    except OSError as error:
        raise UnmixError(f"{name}: cannot be saved ({error.strerror}). Set TMPDIR to a folder with room.") from None
    name.sha256 = digest.hexdigest()
    return name
