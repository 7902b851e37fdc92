"""Holds the default solver, which also serves as `fcls`."""
