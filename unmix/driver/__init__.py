"""Applies a plan to blocks of pixels. Internal."""
