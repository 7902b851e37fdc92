"""What analysts use today. Each takes spectra, their class numbers and pixels, and gives class fractions."""

import contextlib
import io

import numpy as np
from mesma.core.mesma import MesmaCore, MesmaModels
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

MESMA_SPECTRA_PER_CLASS = 25  # it tries every pair, so a larger class is thinned evenly
MIXTURES = 1200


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
    """Regression on synthetic mixtures of two or three spectra, with its settings cross-validated on them."""
    random, count = np.random.default_rng(seed), classes.max() + 1
    evenly = 1 / np.bincount(classes)[classes] / count
    weights = np.zeros((MIXTURES, len(spectra)))
    for row in weights:
        size = random.choice([2, 3])
        row[random.choice(len(spectra), size, replace=False, p=evenly)] = random.dirichlet(np.ones(size))
    weights = np.vstack([weights, np.eye(len(spectra))])
    mixtures = weights @ spectra
    centre, spread = mixtures.mean(axis=0), mixtures.std(axis=0) * np.sqrt(spectra.shape[1])
    search = GridSearchCV(KernelRidge(kernel="rbf"), {"alpha": [1e-3, 1e-2, 1e-1], "gamma": [0.1, 1]}, cv=3)
    search.fit((mixtures - centre) / spread, weights @ np.eye(count)[classes])
    return _shares(np.clip(search.predict((pixels - centre) / spread), 0, 1))


def _shares(fractions):
    """A pixel with no answer gets equal shares."""
    totals = fractions.sum(axis=1, keepdims=True)
    return np.where(totals > 0, fractions / np.maximum(totals, 1e-12), 1 / fractions.shape[1])
