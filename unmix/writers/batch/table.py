"""Lays out cover.csv, which has a row for each cube of a batch."""

from collections.abc import Sequence

from unmix import fraction_meanings
from unmix.writers.batch.entries import Entry, band_names


def cover_rows(entries: Sequence[Entry]) -> list[list[object]]:
    """Return the titles and the rows. There are columns of area only if some cube's fractions are areas."""
    names = band_names(entries)
    has_areas = any(band["area_km2"] is not None for entry in entries for band in entry.cover.values())
    quantities = {"cover": "mean"} | ({"area_km2": "area_km2"} if has_areas else {})
    rows = [
        _about(entry)
        | {f"{title}_{name}": entry.cover.get(name, {}).get(key) for title, key in quantities.items() for name in names}
        | {"date_source": (entry.acquired or {}).get("source"), "error": entry.error}
        for entry in entries
    ]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _about(entry: Entry) -> dict[str, object]:
    acquired, summary = entry.acquired or {}, entry.summary
    return {
        "cube": entry.cube,
        "folder": entry.folder,
        "status": entry.status,
        "date": acquired.get("date"),
        "time_utc": acquired.get("time_utc"),
        "valid_pixels": summary and summary["pixels"]["valid"],
        "valid_share": entry.valid_share,
        "median_rsnr_db": entry.median("rsnr_db"),
        "median_rmse": entry.median("rmse"),
        "fractions_of": summary and fraction_meanings.shares_of(summary),
    }
