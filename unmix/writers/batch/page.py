"""Renders the page that plots a batch's cover over time and links to each cube's report."""

import os
import re
from collections.abc import Sequence
from importlib.resources import files
from urllib.parse import quote

import jinja2

from unmix import fraction_meanings
from unmix.writers.batch import chart
from unmix.writers.batch.entries import Entry, band_names
from unmix.writers.ownership import REPORT

_MOST_LINES = 10
_UNNAMED = re.compile(r"endmember \d+")


def render_page(entries: Sequence[Entry]) -> str:
    """Return the page for entries in order of time, of which at least one has a result."""
    solved = [entry for entry in entries if entry.summary]
    summaries = [entry.summary for entry in entries if entry.summary]
    dated = [entry for entry in solved if entry.time]
    by_time = len({entry.time for entry in dated}) > 1
    plotted = dated if by_time else solved
    peaks = {name: max(entry.cover.get(name, {}).get("mean") or 0 for entry in plotted) for name in band_names(plotted)}
    present = [name for name in peaks if peaks[name] or len(peaks) <= _MOST_LINES]
    leading = set(sorted(present, key=lambda name: -peaks[name])[:_MOST_LINES])
    names = [name for name in present if name in leading]
    numbers = None if by_time else [number for number, entry in enumerate(entries, start=1) if entry.summary]
    extracts = any(summary["settings"].get("extract") for summary in summaries)

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((files(__package__) / "page.html.jinja").read_text("utf-8")).render(
        entries=entries,
        solved=len(solved),
        by_time=by_time,
        undated=len(solved) - len(plotted),
        names=names,
        more=len(present) - len(names),
        unmatched=[name for name in names if extracts and _UNNAMED.fullmatch(name)],
        colours={name: next(each.cover[name]["colour"] for each in plotted if name in each.cover) for name in names},
        chart=chart.lay_out(plotted, names, numbers),
        frame=chart,
        title=fraction_meanings.column_title(summaries[0]),
        meanings=dict.fromkeys(map(fraction_meanings.meaning, summaries)),
        sparse_below=max(entry.valid_share or 0 for entry in solved) / 2,
        report_link=_report_link,
    )


def _report_link(entry: Entry) -> str | None:
    has_report = entry.summary and REPORT in entry.summary["files"]
    return f"./{quote(os.fsencode(entry.folder))}/{REPORT}" if has_report else None
