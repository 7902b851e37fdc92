"""Brings a cube and a library onto the same bands and scale."""
