"""Reads the colours that a library or a file of marked places gives its classes."""
