"""Draws the report for a table of spectra, which shows fits in place of maps."""
