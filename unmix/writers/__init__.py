"""Rasters, summary and report. Internal."""
