"""Parses text files: their encodings, numbers and units."""
