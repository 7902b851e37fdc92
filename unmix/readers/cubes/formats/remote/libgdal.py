"""Calls the functions of rasterio's own GDAL library that rasterio does not wrap.

They give a reply's status and headers. Using GDAL for these too means that every request has the same credentials,
proxy and certificates.
"""

import ctypes
import ctypes.util
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import rasterio._base

from unmix.errors import UnmixError

_WARNING = 2  # the lowest CPLErr that is not a debug message
_ErrorHandler = ctypes.CFUNCTYPE(None, c_int, c_int, c_char_p)


class _HttpResult(ctypes.Structure):
    """The first fields of CPLHTTPResult."""

    _fields_ = (
        ("curl_status", c_int),
        ("content_type", c_char_p),
        ("error", c_char_p),
        ("length", c_int),
        ("allocated", c_int),
        ("body", c_void_p),
        ("headers", POINTER(c_char_p)),
    )


_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "CPLHTTPFetch": (POINTER(_HttpResult), c_char_p, POINTER(c_char_p)),
    "CPLHTTPDestroyResult": (None, POINTER(_HttpResult)),
    "CPLPushErrorHandler": (None, _ErrorHandler),
    "CPLPopErrorHandler": (None,),
    "CSLDestroy": (None, POINTER(c_char_p)),
    "GDALOpen": (c_void_p, c_char_p, c_int),
    "GDALClose": (None, c_void_p),
    "GDALGetRasterCount": (c_int, c_void_p),
    "GDALGetRasterBand": (c_void_p, c_void_p, c_int),
    "GDALGetMaskFlags": (c_int, c_void_p),
    "GDALGetMetadata": (c_void_p, c_void_p, c_char_p),
    "GDALGetFileList": (POINTER(c_char_p), c_void_p),
    "GDALGetGeoTransform": (c_int, c_void_p, c_void_p),
    "GDALGetMaskBand": (c_void_p, c_void_p),
    "GDALRasterIO": (c_int, c_void_p, *[c_int] * 5, c_void_p, *[c_int] * 5),
    "GDALDatasetRasterIO": (c_int, c_void_p, *[c_int] * 5, c_void_p, *[c_int] * 4, POINTER(c_int), *[c_int] * 3),
    "VSICurlPartialClearCache": (None, c_char_p),
    "VSIErrorReset": (None,),
    "VSIGetLastErrorMsg": (c_char_p,),
    "VSIGetFileMetadata": (POINTER(c_char_p), c_char_p, c_char_p, c_void_p),
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
}


class Reply(NamedTuple):
    body: bytes
    headers: dict[str, str]  # by lower-case name
    error: str = ""


@cache
def library() -> Any:
    # Linux and macOS find GDAL's functions through a module that links to it. Windows needs the library itself.
    module = Path(rasterio._base.__file__)
    for name in (module, *module.parent.parent.glob("rasterio.libs/gdal*.dll"), None):
        with suppress(OSError, AttributeError):
            found = ctypes.CDLL(str(name or ctypes.util.find_library("gdal")))
            for function, (result, *arguments) in _SIGNATURES.items():
                getattr(found, function).restype, getattr(found, function).argtypes = result, arguments
            return found
    raise UnmixError("rasterio's GDAL library was not found, and addresses need it. Install rasterio from its wheel.")


def http_get(url: str, **options: object) -> Reply:
    """Send one GET request with the options of CPLHTTPFetch."""
    texts = [f"{key}={value}".encode() for key, value in options.items()]
    pointer = library().CPLHTTPFetch(url.encode(), (c_char_p * (len(texts) + 1))(*texts, None))
    if not pointer:
        return Reply(b"", {}, "no reply")
    try:
        result = pointer.contents
        error = _text(result.error) or (f"curl error {result.curl_status}" if result.curl_status else "")
        return Reply(ctypes.string_at(result.body, result.length), _headers(result.headers), error)
    finally:
        library().CPLHTTPDestroyResult(pointer)


def file_headers(name: str) -> dict[str, str]:
    """Return the headers that the server now sends for a file. There are none if the request fails."""
    texts = library().VSIGetFileMetadata(name.encode(), b"HEADERS", None)
    try:
        return _headers(texts)
    finally:
        library().CSLDestroy(texts)


def read_range(name: str, start: int, length: int) -> tuple[Reply, int]:
    """Return a part of a file in GDAL's virtual file system, and the file's size."""
    gdal = library()
    gdal.VSIErrorReset()
    if not (handle := gdal.VSIFOpenExL(name.encode(), b"rb", True)):
        return Reply(b"", {}, _text(gdal.VSIGetLastErrorMsg()) or "no reply"), 0
    try:
        gdal.VSIFSeekL(handle, 0, 2)
        size = gdal.VSIFTellL(handle)
        buffer = ctypes.create_string_buffer(max(min(length, size - start), 0))
        gdal.VSIFSeekL(handle, start, 0)
        is_whole = gdal.VSIFReadL(buffer, 1, len(buffer), handle) == len(buffer)
        return Reply(buffer.raw, {}, "" if is_whole else "the reply was cut short"), size
    finally:
        gdal.VSIFCloseL(handle)


def forget(name: str) -> None:
    """Drop what GDAL remembers of a file. It keeps failures and cut replies as well as good ones."""
    library().VSICurlPartialClearCache(name.encode())


@contextmanager
def collected_messages() -> Iterator[list[str]]:
    """Yield a list that receives this thread's warnings and errors, in place of rasterio's log."""
    messages: list[str] = []
    handler = _ErrorHandler(lambda level, _, text: messages.append(_text(text)) if level >= _WARNING else None)
    library().CPLPushErrorHandler(handler)
    try:
        yield messages
    finally:
        library().CPLPopErrorHandler()


def texts_in(texts: Any) -> list[str]:
    """Return the items of one of GDAL's lists of texts."""
    lines = itertools.takewhile(bool, (texts[place] for place in itertools.count())) if texts else ()
    return list(map(_text, lines))


def _headers(texts: Any) -> dict[str, str]:
    return {key.lower(): value.strip() for key, _, value in (line.partition("=") for line in texts_in(texts))}


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")
