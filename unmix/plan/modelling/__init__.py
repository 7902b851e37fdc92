"""Chooses the steps of the mixing model for a scene."""
