"""Finds the mineral at the start of a spectrum's name, as the USGS and ECOSTRESS libraries write it."""

import re
from collections import Counter
from collections.abc import Sequence

# These come before the mineral in USGS file names and record titles, such as "splib07a_" or "s07_AV95 Record=41:".
_USGS_PREFIX = re.compile(r"(splib\d\d[a-z]?|s0\d_?[a-z][a-z0-9-]*)[ _]+(record=\s*\d+:\s*)?", re.IGNORECASE)
# ECOSTRESS file names give the type, class, subclass, grain size and range, and then the sample.
_ECOSTRESS_FILE = re.compile(r"mineral(?:\.[^.\s]+){4}\.([^.\s]+)\.", re.IGNORECASE)
_LETTERS = r"[^\W\d_]"
# A proportion may stand between the parts of a mixture, as in "Calcite.33+Epidote.67".
_MIXTURE = re.compile(rf"[+/][\d.%]*{_LETTERS}{{2}}(-|{_LETTERS})")
_PROPORTION = re.compile(r"=?\d*\.\d+(wt)?|=?\d+%")
# A number, a formula or a sample's code, such as "GDS84", ends the name of the material.
_NOT_A_WORD = re.compile(r"[\d(\[]|^[A-Z]{2}")
# Long names are often cut short, as in "Dolomit".
_MINERAL_ENDING = re.compile(r"^[a-z]{3,}ite?$", re.IGNORECASE)


def mineral_names(names: Sequence[str]) -> list[str]:
    """Return the mineral of each name. Varieties join their mineral, while mixtures keep a name of their own."""
    words = [_leading_words(name) for name in names]
    alone = {each[0].casefold() for each in words if len(each) == 1}
    labels = [_without_variety(each, alone) for each in words]
    # Spellings that differ only in case are one mineral, under the commonest of them.
    spelling: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        spelling.setdefault(label.casefold(), label)
    return [spelling[label.casefold()] for label in labels]


def _leading_words(name: str) -> list[str]:
    """Return the name's first word, split where underscores join it, without prefix, numbering or sample code."""
    text = name.strip()
    if file := _ECOSTRESS_FILE.match(text):
        text = file[1]
    elif prefix := _USGS_PREFIX.match(text):
        text = text[prefix.end() :]
    if not text:
        return [name]
    first, *rest = text.split()[0].rstrip(",;:").split("_")
    words = [first]
    for word in rest:
        if not word or (_NOT_A_WORD.search(word) and not _MIXTURE.search(word)):
            break
        words.append(word)
    if _MIXTURE.search(joined := "_".join(words)):
        return [_PROPORTION.sub("", joined)]
    if numbered := re.fullmatch(rf"({_LETTERS}{{4,}})[-.#(]?\d.*", first):
        return [numbered[1]]
    return words if first else [name]


def _without_variety(words: list[str], alone: set[str]) -> str:
    """Return "Hematite" for Hematite_Thin_Film, but keep Carbon_Black and Chlorite_Serpentine whole."""
    head, *rest = re.split("[_-]", label := "_".join(words))
    names_another = any(word.casefold() in alone or _MINERAL_ENDING.search(word) for word in rest)
    is_mineral = head.casefold() in alone or _MINERAL_ENDING.search(head)
    return head if is_mineral and not names_another and not _MIXTURE.search(label) else label
