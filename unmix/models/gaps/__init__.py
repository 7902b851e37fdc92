"""Unmixes pixels that each lack a few bands of their own, without preparing the model again for each."""
