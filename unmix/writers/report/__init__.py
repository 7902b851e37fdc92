"""Draws report.html. The package is internal."""
