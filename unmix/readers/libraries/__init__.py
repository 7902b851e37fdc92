"""Reads a file of spectra as a `Library`."""
