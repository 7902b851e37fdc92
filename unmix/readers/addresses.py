"""Tells web and S3 addresses from paths, and takes the secrets out of them."""

import os
import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from unmix.errors import InputError

_ADDRESS = re.compile(r"(?!vrt:|file:)[a-z][a-z0-9+]+://|/vsi(curl|s3|gs|az)", re.IGNORECASE)
# pathlib turns the two slashes of an address into one.
_START = r"(?:\b[a-z][a-z0-9+]+://|\b(?:https?|s3):/|/vsi(?:curl|s3|gs|az)\w*+(?!/[a-z]+:/))"
# A password may hold characters that ought to have been escaped. A colon before digits and a slash starts a port.
_USER = r"(?:[^\s/?#:@\[]*:(?!\d+(?:[/?#\s]|$))[^\s@]*@)?(?:[^\s/?#]*@)?"
_QUERY = r"(?:(?:[?#]|%3F|;(?=\w+=))\S*(?: +\S*&\S+=\S*)*)?"
_PARTS = re.compile(rf"({_START}){_USER}(\S*?)(?=[?#\s]|%3F|;\w+=|$)({_QUERY})", re.IGNORECASE)
_CLOSING_MARKS = re.compile(r"""[:,.;)\]'"`]*$""")


class Downloaded(str):
    """Is the public name of a remote file, and knows its local copy. Messages and summaries can so use it as it is."""

    copy: Path
    sha256: str


def is_address(name: object) -> bool:
    """Return whether a name is the address of a file on a server, and not a path."""
    return isinstance(name, str) and _ADDRESS.match(name) is not None


def without_secrets(text: str) -> str:
    """Return the text with the user name, password and query taken out of every address in it.

    The whole query goes, because each service has its own names for tokens and signatures.
    """
    return _PARTS.sub(lambda found: found[1] + found[2] + _CLOSING_MARKS.findall(found[3])[0], text)


def address_of(name: str | os.PathLike[str]) -> str | None:
    """Return the address that a name is, even if it went through `pathlib`, or None for a local file."""
    if isinstance(name, Downloaded):
        return None
    text = re.sub(r"^((?:/vsicurl/)?(?:https?|s3):/)(?!/)", r"\1/", os.fspath(name))
    return text if is_address(text) else None


def public_name(name: str | os.PathLike[str]) -> str:
    """Return a path as it is, or an address in the form that may be shown and stored."""
    if (address := address_of(name)) is None:
        return os.fspath(name)
    # The last character keeps the end of the query from being taken for the punctuation of a sentence.
    return without_secrets(re.sub(r"\s", "%20", address) + "&").removesuffix("&")


def address_path(address: str | os.PathLike[str]) -> PurePosixPath:
    """Return the host and path of an address, unescaped."""
    return PurePosixPath(unquote(public_name(address).split("://")[-1]))


def require_local(name: object, role: str) -> None:
    if isinstance(name, str | os.PathLike) and address_of(name):
        raise InputError(f"{public_name(name)}: {role} must be a local file. Download it, and give the copy.")
