"""Reads the samples of a scene that the plan is made from."""
