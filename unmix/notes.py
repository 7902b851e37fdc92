"""Records what was inferred or decided, to be shown on stderr and kept in the summary."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

logger = logging.getLogger("unmix")


@dataclass(frozen=True)
class Note:
    """Holds one message for the user. `topic` is a short stable key, such as "scale" or "bands"."""

    topic: str
    text: str
    warning: bool = False


def announce(notes: Iterable[Note]) -> None:
    for note in notes:
        logger.log(logging.WARNING if note.warning else logging.INFO, "%s", note.text)


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return the first few items as text for a message, with a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def runs(numbers: Iterable[int]) -> str:
    """Return the numbers as ranges, so that 1, 2, 3, 7 gives "1-3, 7"."""
    groups = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in groups)


def area_text(km2: float) -> str:
    return f"{km2:,.0f}" if km2 >= 1000 else f"{km2:#.4g}" if km2 > 0 else "0"
