"""Finds the spectra, bands and metadata in a table of cells."""
