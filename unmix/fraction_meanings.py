"""Says in words what the fractions of a result are shares of."""

from typing import Any

_MEANINGS = {
    "area": "Fractions are shares of ground area.",
    "signal": "Fractions are shares of each pixel's signal, not of its area: dark classes count for less than "
    "they cover.",
    "cross-section": "Fractions are shares of the grains' cross-section, not of ground area. They equal shares of "
    "mass only at equal density and grain size.",
    "mass": "Fractions are shares of mass, not of ground area.",
}


def shares_of(summary: dict[str, Any]) -> str:
    """Return the summary's `fractions_of`. A summary from before that key says it through its settings."""
    return str(summary.get("fractions_of") or ("area" if summary["settings"]["normalize"] == "none" else "signal"))


def meaning(summary: dict[str, Any]) -> str:
    return _MEANINGS[shares_of(summary)]


def column_title(summary: dict[str, Any]) -> str:
    """Return the title for a column of mean fractions."""
    return "Cover" if shares_of(summary) == "area" else f"Share of {shares_of(summary)}"


def shows_areas(summary: dict[str, Any]) -> bool:
    return shares_of(summary) == "area" and summary["cover"][0]["area_km2"] is not None
