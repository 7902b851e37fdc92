"""Reads the places that a user marked on a scene, to take spectra from."""
