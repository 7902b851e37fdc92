"""Finds the library spectra that a scene holds."""
