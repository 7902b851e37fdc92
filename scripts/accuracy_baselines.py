"""What analysts use today. Each takes spectra, their class numbers and pixels, and gives class fractions."""

import contextlib
import io

import numpy as np
from mesma.core.mesma import MesmaCore, MesmaModels
from scipy.optimize import nnls
from sklearn.kernel_ridge import KernelRidge

MESMA_SPECTRA_PER_CLASS = 25  # it tries every pair, so a larger class is thinned evenly
MIXTURES = 1500
EMIT_DRAWS, EMIT_SPECTRA_PER_DRAW = 20, 30  # as in the paper that describes the package


def mesma(spectra, classes, pixels):
    """MESMA with its defaults, shade removed. Also gives the share of pixels that it could model."""
    members = [np.flatnonzero(classes == label) for label in range(classes.max() + 1)]
    chosen = np.concatenate([indices[:: -(-len(indices) // MESMA_SPECTRA_PER_CLASS)] for indices in members])
    scale = max(pixels.max(), spectra.max(), 1)  # it refuses a reflectance above one
    spectra, pixels = spectra / scale, pixels / scale
    models = MesmaModels()
    models.setup(np.array([f"{label:03d}" for label in classes[chosen]]))
    with contextlib.redirect_stdout(io.StringIO()):
        _, fractions, *_ = MesmaCore(n_cores=1).execute(
            pixels.T[:, :, None].astype(np.float32),
            spectra[chosen].T.astype(np.float32),
            models.return_look_up_table(),
            models.em_per_class,
        )
    lit = np.maximum(fractions[:-1, :, 0].T, 0)
    modelled = lit.sum(axis=1) > 0
    return _shares(lit), modelled.mean()


def kernel_ridge(spectra, classes, pixels, seed):
    """Regression on synthetic mixtures of two or three spectra, and on the pure spectra.

    Its settings were chosen on the truth of Berlin and MUUFL, as ours were. Cross-validating them on the mixtures
    favours a fit too close to carry over to a scene.
    """
    random, weights = np.random.default_rng(seed), np.zeros((MIXTURES, len(spectra)))
    for row in weights:
        size = min(random.choice([2, 3]), len(spectra))
        row[random.choice(len(spectra), size, replace=False)] = random.dirichlet(np.ones(size))
    weights = np.vstack([weights, np.eye(len(spectra))])
    mixtures, fractions = weights @ spectra, weights @ np.eye(classes.max() + 1)[classes]
    centre, spread = mixtures.mean(axis=0), mixtures.std(axis=0) * np.sqrt(spectra.shape[1])
    model = KernelRidge(kernel="rbf", alpha=0.01, gamma=0.7)
    model.fit((mixtures - centre) / spread, fractions - fractions.mean(axis=0))
    return _shares(np.clip(model.predict((pixels - centre) / spread) + fractions.mean(axis=0), 0, 1))


def emit_draws(spectra, classes, pixels, seed):
    """The method of EMIT's SpectralUnmixing, as `--mode sma --normalization brightness` runs it.

    Each draw takes spectra from the classes in turn, normalises them, solves non-negative least squares and rescales
    the weights to sum to one. The draws are averaged.
    """
    random, membership = np.random.default_rng(seed), np.eye(classes.max() + 1)[classes]
    shapes, total = spectra / np.linalg.norm(spectra, axis=1, keepdims=True), 0
    for _ in range(EMIT_DRAWS):
        turn = np.zeros(len(spectra))
        for label in np.unique(classes):
            turn[classes == label] = random.permutation(np.count_nonzero(classes == label))
        drawn = np.argsort(turn, kind="stable")[:EMIT_SPECTRA_PER_DRAW]
        basis, triangle = np.linalg.qr(shapes[drawn].T)
        weights = np.array([nnls(triangle, pixel, maxiter=10_000)[0] for pixel in pixels @ basis])
        total += _shares(weights @ membership[drawn])
    return total / EMIT_DRAWS


def _shares(fractions):
    """A pixel with no answer gets equal shares."""
    totals = fractions.sum(axis=1, keepdims=True)
    return np.where(totals > 0, fractions / np.maximum(totals, 1e-12), 1 / fractions.shape[1])
