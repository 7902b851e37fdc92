"""Knows the bands of the multispectral sensors, and gives them to a stack that declares none (`--sensor`)."""
