"""The usual ways to find endmembers. Each takes pixels (pixels, bands), a count and a seed, and gives spectra."""

import os
from pathlib import Path

import numpy as np
import spams


def _principal_axes(pixels, count):
    return np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1][:, :count]


def vca(pixels, count, seed):
    """Vertex component analysis (Nascimento and Bioucas-Dias 2005), in its form for a high signal-to-noise ratio."""
    random, axes = np.random.default_rng(seed), _principal_axes(pixels, count)
    reduced = pixels @ axes
    points = reduced / (reduced @ reduced.mean(axis=0))[:, None]
    corners, chosen = np.eye(count)[-1:], []
    for _ in range(count):
        direction = random.normal(size=count)
        direction -= np.linalg.pinv(corners) @ (corners @ direction)
        chosen.append(np.abs(points @ direction).argmax())
        corners = points[chosen]
    return reduced[chosen] @ axes.T


def n_findr(pixels, count, seed):
    """N-FINDR (Winter 1999): swaps one pixel at a time until the simplex grows no more."""
    centred = pixels - pixels.mean(axis=0)
    points = np.column_stack([np.ones(len(pixels)), centred @ _principal_axes(centred, count - 1)])
    chosen, grew = np.random.default_rng(seed).choice(len(pixels), count, replace=False), True
    while grew:
        grew = False
        for corner in range(count):
            # By Cramer's rule, a barycentric coordinate is the factor by which the swap changes the volume.
            growth = np.abs(points @ np.linalg.pinv(points[chosen])[:, corner])
            if growth.max() > 1 + 1e-9:
                chosen[corner], grew = growth.argmax(), True
    return pixels[chosen]


def archetypal_analysis(pixels, count, seed):
    """SPAMS's archetypal analysis with its defaults. It takes no seed, so the seed shuffles the pixels."""
    shuffled = np.random.default_rng(seed).permutation(pixels)
    # Its compiled code prints every step, which would land among the tables.
    terminal = os.dup(1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        return spams.archetypalAnalysis(np.asfortranarray(shuffled.T), p=count, numThreads=1).T
    finally:
        os.dup2(terminal, 1)
        os.close(terminal)
