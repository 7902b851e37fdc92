"""Describes one cube of a batch, in the terms that the table and the page share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

from unmix import fraction_meanings
from unmix.writers.summary import Summary


@dataclass(frozen=True)
class Entry:
    cube: str
    folder: str  # its name within the batch's folder
    status: str
    error: str | None
    acquired: dict[str, Any] | None  # as in a summary
    summary: Summary | None

    @cached_property
    def time(self) -> datetime | None:
        if self.acquired is None:
            return None
        return datetime.fromisoformat(f"{self.acquired['date']}T{self.acquired['time_utc'] or '00:00'}")

    @cached_property
    def cover(self) -> dict[str, dict[str, Any]]:
        """Return the summary's bands by name. A name that repeats is numbered, and only true areas are kept."""
        bands: dict[str, dict[str, Any]] = {}
        seen: Counter[str] = Counter()
        has_areas = self.summary is not None and fraction_meanings.shows_areas(self.summary)
        for band in self.summary["cover"] if self.summary else ():
            name = band["name"]
            while name in bands:
                seen[band["name"]] += 1
                name = f"{band['name']} ({seen[band['name']] + 1})"
            bands[name] = band if has_areas else band | {"area_km2": None}
        return bands

    @property
    def valid_share(self) -> float | None:
        return self.summary["pixels"]["valid"] / self.summary["pixels"]["total"] if self.summary else None

    def median(self, diagnostic: str) -> float | None:
        return self.summary["diagnostics"].get(diagnostic, {}).get("median") if self.summary else None


def in_order_of_time(entries: Sequence[Entry]) -> list[Entry]:
    """Sort the cubes by time, with those that have no date last, in the order given."""
    return sorted(entries, key=lambda entry: entry.time or datetime.max)


def band_names(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(name for entry in entries for name in entry.cover))
