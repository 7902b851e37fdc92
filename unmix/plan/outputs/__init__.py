"""Decides which layers and bands are written, and how they are scored."""
