"""Holds the formats that keep each band in a file of its own."""
