"""Asks a server about a file: its size, its version and its first bytes."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, replace
from functools import partial

from rasterio.env import get_gdal_config

from unmix.errors import InputError, UnmixError
from unmix.readers.addresses import address_path, public_name, without_secrets
from unmix.readers.cubes.cube import RemoteStamp
from unmix.readers.cubes.formats.remote import libgdal
from unmix.readers.cubes.formats.remote.network import (
    RequestError,
    failure_of,
    network_settings,
    remember_secrets,
    repeating_each_request,
    with_retries,
)

_HEAD_BYTES = 4096
_PART_BYTES = 16_000_000
_LARGEST_DOCUMENT = 20_000_000


@dataclass(frozen=True)
class RemoteFile:
    """Describes a file as it was when it was opened. Only `name` may be shown or stored."""

    address: str = field(repr=False)
    size: int = 0
    version: str = ""  # the ETag, or else the time of the last change
    head: bytes = field(default=b"", repr=False)  # the whole file, from a server that sends no parts
    sends_parts: bool = True

    def __post_init__(self) -> None:
        remember_secrets(self.address)

    def __reduce__(self) -> tuple[type["RemoteFile"], tuple[object, ...]]:
        """Pickle as the arguments, so that a cluster's workers learn the secrets to hide."""
        return RemoteFile, astuple(self)

    @classmethod
    def at(cls, address: str) -> "RemoteFile":
        file = cls(_plain_address(address))
        return with_retries(file._described, is_opening=True)

    @property
    def name(self) -> str:
        return public_name(self.address)

    @property
    def is_s3(self) -> bool:
        return self.address.startswith("s3:")

    @property
    def gdal_name(self) -> str:
        return f"/vsis3/{self.address.removeprefix('s3://')}" if self.is_s3 else f"/vsicurl/{self.address}"

    @property
    def stamp(self) -> RemoteStamp:
        """What `resume` compares. The first bytes count too, for a server that reports no version."""
        digest = hashlib.sha256(self.version.encode() + self.head[:_HEAD_BYTES]).hexdigest()
        return RemoteStamp(address_path(self.address).name, self.size, digest)

    def beside(self, name: str) -> "RemoteFile | None":
        """Return the file of this name in the same folder, if the server has one and gives it out."""
        other = RemoteFile(f"{self.address.rpartition('/')[0]}/{name}")

        def attempt() -> RemoteFile | None:
            try:
                return other._described()
            except RequestError as failure:
                if failure.may_pass:
                    raise
                return None

        return with_retries(attempt, is_opening=True)

    def parts(self) -> Iterator[bytes]:
        """Yield the whole file, piece by piece."""
        yield self.head
        for start in range(len(self.head), self.size, _PART_BYTES):
            yield with_retries(partial(self._same_part, start, _PART_BYTES), is_opening=True)

    def content(self) -> bytes:
        """Return the whole of a STAC item or VRT."""
        if self.size > _LARGEST_DOCUMENT:
            raise InputError(f"{self.name}: is over 20 MB, too large for a STAC item or VRT. Give one scene's own.")
        return b"".join(self.parts())

    def require_unchanged(self) -> None:
        """Raise an error unless the server still gives out the version that was opened."""
        self._same_part(0, 1)

    def _described(self) -> "RemoteFile":
        # GDAL may remember an earlier version of the file from another run in this process.
        libgdal.forget(self.gdal_name)
        return self._part(0, _HEAD_BYTES)

    def _same_part(self, start: int, length: int) -> bytes:
        now = self._part(start, length)
        if (now.size, now.version) != (self.size, self.version):
            libgdal.forget(self.gdal_name)
            raise UnmixError(f"{self.name}: changed on the server while it was read. Start over, without --resume.")
        return now.head

    def _part(self, start: int, length: int) -> "RemoteFile":
        """Return the file as it is now, with the bytes that were asked for as its `head`."""
        # From S3 this takes several requests.
        with network_settings(**repeating_each_request() if self.is_s3 else {}) as messages:
            reply, size = self._from_s3(start, length) if self.is_s3 else self._from_web(start, length)
        if reply.error:
            libgdal.forget(self.gdal_name)
            raise failure_of(self.name, " ".join([reply.error, *messages]) if self.is_s3 else reply.error)
        version = reply.headers.get("etag", "").removeprefix("W/") or reply.headers.get("last-modified", "")
        whole = len(reply.body) if size is None else size
        return replace(self, size=whole, version=version, head=reply.body, sends_parts=size is not None)

    def _from_s3(self, start: int, length: int) -> tuple[libgdal.Reply, int]:
        reply, size = libgdal.read_range(self.gdal_name, start, length)
        if reply.error:
            return reply, size
        headers = libgdal.file_headers(self.gdal_name)
        # An error's reply has headers too, but no version.
        if not headers.keys() & {"etag", "last-modified"} and _size(headers) != size:
            libgdal.forget(self.gdal_name)
            return libgdal.Reply(b"", {}, libgdal.read_range(self.gdal_name, 0, 1)[0].error or "no reply"), size
        return reply._replace(headers=headers), _size(headers) or size

    def _from_web(self, start: int, length: int) -> tuple[libgdal.Reply, int | None]:
        """Return the reply and the file's size, which is None if the server sent all of it in place of a part."""
        own = get_gdal_config("GDAL_HTTP_HEADERS", normalize=False)
        separator = "\r\n" if own and "\r\n" in own else ","
        headers = separator.join(filter(None, [own, f"Range: bytes={start}-{start + length - 1}"]))
        # A compressed reply has another size and ETag than the file.
        with network_settings(CPL_CURL_GZIP="NO"):
            reply = libgdal.http_get(self.address, HEADERS=headers, MAX_FILE_SIZE=_LARGEST_DOCUMENT)
        size = _size(reply.headers) if "content-range" in reply.headers else None
        if size is None and max(len(reply.body), _size(reply.headers) or 0) >= _LARGEST_DOCUMENT:
            raise no_ranges(self.name)
        if size is not None and not reply.error and len(reply.body) != min(length, size - start):
            return reply._replace(error="it was cut short"), size
        return reply, size


def no_ranges(name: str) -> RequestError:
    cause = "the server does not answer range requests, so parts of the file cannot be fetched"
    return RequestError(name, cause, "Download it, and give the copy")


def text_stamp(name: str, text: str) -> RemoteStamp:
    """Return the stamp of a document, which stays the same when the addresses in it are signed again."""
    public = without_secrets(text.replace("<", " <")).encode()
    return RemoteStamp(name, len(public), hashlib.sha256(public).hexdigest())


def _size(headers: dict[str, str]) -> int | None:
    total = headers["content-range"].rpartition("/")[2] if "content-range" in headers else headers.get("content-length")
    return int(total) if total and total.isdecimal() else None


def _plain_address(address: str) -> str:
    """Return an address with the scheme http, https or s3, or refuse it."""
    plain = re.sub(r"^/vsis3/", "s3://", address.strip().removeprefix("/vsicurl/"))
    scheme, _, rest = plain.partition("://")
    if scheme.lower() in ("http", "https"):
        return f"{scheme.lower()}://{rest.partition('#')[0].replace(' ', '%20')}"
    if scheme.lower() != "s3":
        cause = "only https://, http:// and s3:// addresses are read. Give its https:// address, or download it"
    elif "?" in rest or re.match(r"[^/]*[:@]", rest):
        cause = "an s3:// address cannot hold keys. Put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    else:
        return f"s3://{rest}"
    raise InputError(f"{public_name(address)}: {cause}.")
