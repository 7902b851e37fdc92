"""Runs requests with GDAL's network settings, repeats those that fail, and words their failures."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio.env import get_gdal_config

from unmix.errors import InputError, UnmixError
from unmix.readers.addresses import without_secrets
from unmix.readers.cubes.formats.remote import libgdal
from unmix.readers.gdal import CACHE_BYTES

Result = TypeVar("Result")

_RETRIES, _FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 4, 0.5, 30.0
_RETRIES_WITHIN_GDAL = 2
# GDAL would wait for ever on a silent server.
_DEFAULTS = {"GDAL_HTTP_CONNECTTIMEOUT": "20", "GDAL_HTTP_LOW_SPEED_TIME": "60", "GDAL_HTTP_LOW_SPEED_LIMIT": "1"}
_SETTINGS = {
    "GDAL_CACHEMAX": CACHE_BYTES,
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    # Errors on GDAL's own threads would go unseen here, and be printed with their addresses.
    "GDAL_NUM_THREADS": "1",
    "VRT_NUM_THREADS": "1",
    "GTIFF_IGNORE_READ_ERRORS": "NO",
}
_AWS_CREDENTIALS = (
    "AWS_NO_SIGN_REQUEST",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_CONFIG_FILE",
    "CPL_AWS_CREDENTIALS_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_STATUS = re.compile(r"HTTP (?:error|response) code(?: on \S+)? ?: (\d{3})")
# GDAL reports every status but that of a missing file, for which it only quotes the reply.
_S3_STATUSES = {403: r"denied|signature|credential|access key|token|AWS_", 404: r"not exist|NoSuch|AWS (XML )?response"}
_BUSY_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_TRY_LATER = "Check the address and the connection"
_SHORTEST_SECRET = 4
_queries: set[str] = set()


class RequestError(Exception):
    """Says why a request failed, with no secret in its text."""

    def __init__(self, name: str, cause: str, remedy: str = _TRY_LATER, *, may_pass: bool = False) -> None:
        super().__init__(f"{name}: {without_known_secrets(cause)}. {remedy}")
        self.may_pass = may_pass


def remember_secrets(address: str) -> None:
    """Note an address's query, because GDAL also quotes it after a bare file name, or from its last slash on."""
    query = address.partition("?")[2]
    _queries.update(part for part in (query, query.rpartition("/")[2]) if len(part) >= _SHORTEST_SECRET)


def without_known_secrets(text: str) -> str:
    for query in sorted(_queries.copy(), key=len, reverse=True):
        text = text.replace(f"?{query}", "").replace(query, "")
    return without_secrets(text)


def failure_of(name: str, error: str) -> RequestError:
    """Return the failure that one of GDAL's or curl's messages stands for."""
    is_s3, error = name.startswith(("s3:", "/vsis3")), " ".join(without_secrets(error).split()).rstrip(".")
    worded = (code for code, words in _S3_STATUSES.items() if is_s3 and re.search(words, error, re.IGNORECASE))
    status = int(found[1]) if (found := _STATUS.search(error)) else next(worded, 0)
    if status in (401, 403):
        remedy = "Check the credentials, or sign the address again if its signature has expired"
        if is_s3:
            remedy = (
                "Check the AWS credentials; a public bucket needs AWS_NO_SIGN_REQUEST=YES, and one that charges "
                "the reader AWS_REQUEST_PAYER=requester"
            )
        return RequestError(name, f"the server refuses access (HTTP {status})", remedy)
    if status in (404, 410):
        return RequestError(name, f"the server has no such file (HTTP {status})", "Check the address")
    if status in _BUSY_STATUSES:
        return RequestError(name, f"the server is busy or failing (HTTP {status})", "Wait a while", may_pass=True)
    if status:
        return RequestError(name, f"the server rejects the request (HTTP {status})", "Check the address")
    # An S3 error may quote the request, with its key.
    detail = "" if is_s3 and not error.startswith("CURL") else f" ({error})"
    return RequestError(name, f"the server gives no whole reply{detail}", may_pass=True)


def with_retries(attempt: Callable[[], Result], *, is_opening: bool) -> Result:
    """Return the attempt's result, and repeat it after a failure that may pass.

    A failure while pixels are read is never an InputError, because that would discard the finished blocks.
    """
    retries, delay = _retries_and_delay()
    while True:
        try:
            return attempt()
        except RequestError as failure:
            text, may_pass = str(failure), failure.may_pass
        if not (may_pass and retries):
            break
        time.sleep(delay)
        retries, delay = retries - 1, max(min(2 * delay, _LONGEST_DELAY_SECONDS), delay)
    if is_opening:
        raise UnmixError(f"{text}, and try again.") if may_pass else InputError(f"{text}.")
    raise UnmixError(f"{text}, and run again with --resume.")


def repeating_each_request() -> dict[str, str]:
    """Return the settings with which GDAL itself repeats a request that meets a busy server.

    A read of many requests could otherwise fail every time, on a server that turns away a share of them.
    """
    retries, delay = _retries_and_delay()
    return {
        "GDAL_HTTP_MAX_RETRY": str(min(retries, _RETRIES_WITHIN_GDAL)),
        "GDAL_HTTP_RETRY_DELAY": str(delay),
        "GDAL_HTTP_MULTIRANGE": "SERIAL",  # GDAL does not repeat the requests that it sends together
    }


@contextmanager
def network_settings(**settings: Any) -> Iterator[list[str]]:
    """Apply GDAL's settings for remote files, and yield the list that collects its messages."""
    _clean_rasterio_log()
    defaults = {key: value for key, value in _DEFAULTS.items() if get_gdal_config(key) is None}
    if not has_aws_credentials():
        defaults["AWS_NO_SIGN_REQUEST"] = "YES"
    with rasterio.Env(**defaults | _SETTINGS | settings), libgdal.collected_messages() as messages:
        yield messages


def has_aws_credentials() -> bool:
    """Return whether the user has said how to sign. Otherwise GDAL would ask a cloud's metadata address."""
    if any(get_gdal_config(key) is not None for key in _AWS_CREDENTIALS):
        return True
    try:
        return any((Path.home() / ".aws" / name).is_file() for name in ("credentials", "config"))
    except (OSError, RuntimeError):
        return False


def _retries_and_delay() -> tuple[int, float]:
    return int(_number("GDAL_HTTP_MAX_RETRY", _RETRIES)), _number("GDAL_HTTP_RETRY_DELAY", _FIRST_DELAY_SECONDS)


def _number(setting: str, default: float) -> float:
    try:
        return max(float(get_gdal_config(setting, normalize=False)), 0)
    except (TypeError, ValueError):
        return default


@cache
def _clean_rasterio_log() -> None:
    """Take secrets out of what rasterio logs, which includes GDAL's messages."""

    def clean(record: logging.LogRecord) -> bool:
        record.msg, record.args = without_known_secrets(record.getMessage()), None
        return True

    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "rasterio":
            logging.getLogger(name).addFilter(clean)
