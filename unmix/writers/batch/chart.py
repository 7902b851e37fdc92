"""Places the lines, points and ticks of the plot of cover, in the units of an SVG image."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from unmix.writers.batch.entries import Entry

LEFT, RIGHT, TOP, BOTTOM = 48, 760, 12, 340
_MARGIN = 24
_MOST_TICKS = 7
_LABEL_HEIGHT = 16


class Point(NamedTuple):
    x: float
    y: float
    entry: Entry


class Line(NamedTuple):
    name: str
    points: list[Point]
    label_y: float


class Chart(NamedTuple):
    lines: list[Line]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def lay_out(entries: Sequence[Entry], names: Sequence[str], numbers: Sequence[int] | None) -> Chart:
    """Place the entries at their times, or at these numbers."""
    if numbers is None:
        times = [entry.time for entry in entries if entry.time]
        places = [(time - times[0]).total_seconds() for time in times]
        ticks = [((time - times[0]).total_seconds(), text) for time, text in _time_ticks(times[0], times[-1])]
    else:
        places = list(map(float, numbers))
        ticks = [(place, f"{place:.0f}") for place in places[:: math.ceil(len(places) / 24)]]

    def x_of(place: float) -> float:
        share = (place - places[0]) / (places[-1] - places[0]) if places[-1] > places[0] else 0.5
        return round(LEFT + _MARGIN + share * (RIGHT - LEFT - 2 * _MARGIN), 1)

    highest = max(entry.cover[name]["mean"] for entry in entries for name in names if name in entry.cover)
    step = next((step for step in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1) if highest <= 7 * step), 0.2)
    steps = max(math.ceil(highest / step - 1e-4), 1)

    def y_of(share: float) -> float:
        return round(BOTTOM - share / (steps * step) * (BOTTOM - TOP), 1)

    points = {
        name: [
            Point(x_of(at), y_of(each.cover[name]["mean"]), each)
            for at, each in zip(places, entries, strict=True)
            if name in each.cover
        ]
        for name in names
    }
    labels = _apart({name: line[-1].y for name, line in points.items()})
    return Chart(
        [Line(name, points[name], labels[name]) for name in names],
        [(x_of(place), text) for place, text in ticks],
        [(y_of(count * step), f"{100 * count * step:.3g}%") for count in range(steps + 1)],
    )


def _time_ticks(first: datetime, last: datetime) -> list[tuple[datetime, str]]:
    """Return ticks at whole years, months, days or hours: the longest of these that occurs three times."""
    midnight, span = datetime(first.year, first.month, first.day), last - first
    years = range(first.year, last.year + 1)
    scales = (
        ("%Y", (datetime(year, 1, 1) for year in years)),
        ("%Y-%m", (datetime(year, month, 1) for year in years for month in range(1, 13))),
        ("%Y-%m-%d", (midnight + timedelta(days=days) for days in range(span.days + 2))),
        ("%m-%d %H:%M", (midnight + timedelta(hours=hours) for hours in range(24 * (span.days + 2)))),
    )
    for form, times in scales:
        if len(inside := [time for time in times if first <= time <= last]) >= 3:
            return [(time, time.strftime(form)) for time in inside[:: math.ceil(len(inside) / _MOST_TICKS)]]
    return [(time, f"{time:%Y-%m-%d %H:%M}") for time in (first, last)]


def _apart(wanted: dict[str, float]) -> dict[str, float]:
    """Move labels down, and then up from the axis, until none covers another."""
    placed, limit = {}, -math.inf
    for name in sorted(wanted, key=wanted.__getitem__):
        placed[name] = limit = max(wanted[name], limit + _LABEL_HEIGHT)
    limit = BOTTOM + _LABEL_HEIGHT
    for name in reversed(placed):
        placed[name] = limit = min(placed[name], limit - _LABEL_HEIGHT)
    return placed
