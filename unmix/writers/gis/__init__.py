"""Writes the files that let a result open ready to read in a GIS or a catalogue."""
