"""Reads products that are made of several files, in a folder or an archive."""
