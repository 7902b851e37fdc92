"""Runs the default solver on a library too large for its Gram matrix, with the same objective.

Each pixel is solved on a shortlist. The gradient over the whole library, one matrix product for many pixels,
then names the spectra to add, until none would lower the misfit.
"""
