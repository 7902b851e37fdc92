"""Reads a Landsat MTL file, which comes as text, XML and JSON with the same groups of keys."""

import json

from unmix.errors import InputError
from unmix.readers.cubes.products.parts import Part, parse_xml

Groups = dict[str, dict[str, str]]


def read_groups(part: Part) -> Groups:
    """Return each group's keys. They are kept apart, since Level 1 and Level 2 use the same keys for other values."""
    suffix = part.place.suffix.lower()
    if suffix == ".xml":
        return {group.tag: {key.tag: key.text or "" for key in group} for group in parse_xml(part)}
    text = part.read_metadata().decode("utf-8-sig", errors="replace")
    if suffix == ".txt":
        return _text_groups(text)
    try:
        (groups,) = json.loads(text).values()
        return {name: {key: str(value) for key, value in group.items()} for name, group in groups.items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{part}: this metadata is damaged. Download it again.") from None


def _text_groups(text: str) -> Groups:
    groups: Groups = {}
    group: dict[str, str] = {}
    for line in text.splitlines():
        key, _, value = (side.strip().strip('"') for side in line.partition("="))
        if key == "GROUP":
            group = groups.setdefault(value, {})
        elif value:
            group[key] = value
    return groups
