"""Holds the solvers, which take arrays and return arrays. They are internal."""
