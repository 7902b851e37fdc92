"""Guesses the code page of text that is not Unicode, from its few words among many numbers."""

import re
from collections.abc import Callable

_SAMPLE_WORDS = 2000
_WORD = re.compile(rb"[\x40-\xff]+")
_COMMONEST_CYRILLIC = "оеаинтсрвлі"
_LEAST_USUAL_SHARE = 0.8


def guess_code_page(content: bytes) -> str:
    """Return a Western, Cyrillic, Japanese, Chinese or Korean code page for the text.

    A library has too few words for charset-normalizer alone, so it only chooses among the code pages in which
    those words come out as everyday characters.
    """
    words = list(dict.fromkeys(word for word in _WORD.findall(content) if not word.isascii()))[:_SAMPLE_WORDS]
    sample = b" ".join(words)
    if 2 * sum(map(_looks_western, words)) > len(words):
        return "cp1252"
    if re.search("[ァ-ヶー]{4}", _decoded(sample, "euc_jp")):
        return "euc_jp"  # its katakana would also pass for everyday Big5
    shares = {page: share(text) for page, share in _USUAL_SHARES.items() if (text := _decoded(sample, page))}
    best = max(shares.values(), default=0)
    candidates = [page for page, share in shares.items() if share >= max(best - 0.03, _LEAST_USUAL_SHARE)]
    if len(candidates) > 1:
        from charset_normalizer import from_bytes

        match = from_bytes(sample, cp_isolation=candidates, threshold=1.0).best()
        if match is not None and match.encoding in candidates and match.coherence > 0.3:
            return match.encoding
    return candidates[0] if candidates else "cp1252"


def _looks_western(word: bytes) -> bool:
    """Say whether accents and signs stand among plain letters, as in "forêt" and "µm"."""
    if re.search(rb"[\x80-\xff]{3}|[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d]", word):
        return False
    return len(word) == 1 or bool(
        re.search(rb"[A-Za-z]", word) and not re.search(rb"[\x80-\xff][@\[-`{-~]", word.replace(b"_", b" "))
    )


def _decoded(sample: bytes, page: str) -> str:
    """Return the text without its ASCII characters, or nothing if it is not in this code page."""
    try:
        return re.sub(r"[\x00-\x7f]+", " ", sample.decode(page))
    except UnicodeError:
        return ""


def _cyrillic_share(text: str) -> float:
    """Return the share of letters in properly cased words, lowered if the commonest letters are scarce."""
    letters = text.replace(" ", "")
    cased = [w for w in text.split() if re.fullmatch("[а-яёіїєґў]+", w.lower()) and (w[1:].islower() or w.isupper())]
    common = sum(letter in _COMMONEST_CYRILLIC for letter in letters.lower()) / len(letters)
    capitals = sum(map(str.isupper, letters)) / len(letters)
    return sum(map(len, cased)) / len(letters) * min(1.0, 0.7 + 0.6 * common) * (1 - 0.1 * (capitals > 0.5))


def _everyday_share(page: str, *ranges: tuple[int, int]) -> Callable[[str], float]:
    """Return a function that gives the share of characters in the ranges that a standard keeps for common ones."""

    def share(text: str) -> float:
        codes = [int.from_bytes(letter.encode(page, "replace"), "big") for letter in text.replace(" ", "")]
        return sum(any(low <= code <= high for low, high in ranges) for code in codes) / len(codes)

    return share


# A tie goes to the earlier one, whose everyday characters are the less likely to come out by chance.
_USUAL_SHARES = {
    "cp932": _everyday_share("cp932", (0x8140, 0x8396), (0x889F, 0x9872)),
    "cp949": _everyday_share("euc_kr", (0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)),
    "gb18030": _everyday_share("gb2312", (0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)),
    "cp950": _everyday_share("cp950", (0xA140, 0xC67E)),
    "cp1251": _cyrillic_share,
    "koi8_r": _cyrillic_share,
    "cp866": _cyrillic_share,
    "euc_jp": _everyday_share("euc_jp", (0xA1A1, 0xA5F6), (0xB0A1, 0xCFD3)),
}
