"""Gives each pixel band weights of its own (`--noise`), and carries its noise into the fractions."""
