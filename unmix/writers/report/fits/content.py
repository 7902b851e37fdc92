"""Gathers the rows and the fitted spectra that the report of fits shows."""

from dataclasses import dataclass

import numpy as np

from unmix.driver.block import solve_chunks
from unmix.driver.task import Job, read_block
from unmix.readers.cubes.cube import Window
from unmix.writers.result_tables import read_layer
from unmix.writers.store import BandReader

MOST_ROWS = 500
_MOST_FITS = 18
_WORST_FITS = 6
_MOST_PARTS = 6
_LEAST_PART = 0.005


@dataclass(frozen=True)
class Part:
    band: int
    fraction: float
    deviation: float | None


@dataclass(frozen=True)
class Row:
    number: int  # counted from zero, in the order of the input
    name: str
    diagnostics: dict[str, float]  # empty if the spectrum was not unmixed
    parts: list[Part]  # its largest fractions, largest first


@dataclass(frozen=True)
class Fit:
    row: Row
    observed: np.ndarray  # on the bands used, as is fitted
    fitted: np.ndarray


@dataclass(frozen=True)
class FitsContent:
    rows: list[Row]
    fits: list[Fit]
    scored: tuple[np.ndarray, np.ndarray] | None  # true and estimated, as (truth bands, spectra)


def gather_fits(job: Job, store: BandReader) -> FitsContent:
    plan, names = job.plan, job.cube.sample_names or ()
    layers = {name: read_layer(store, plan, name, len(names)) for name in plan.layers if name != "residuals"}
    abundances, spread, rsnr_db = layers["abundances"], layers.get("uncertainty"), layers["diagnostics"][:, 0]

    def row(number: int) -> Row:
        if np.isnan(rsnr_db[number]):
            return Row(number, names[number], {}, [])
        parts = [
            Part(band, float(abundances[number, band]), None if spread is None else float(spread[number, band]))
            for band in np.argsort(-abundances[number], kind="stable")[:_MOST_PARTS].tolist()
            if abundances[number, band] >= _LEAST_PART
        ]
        diagnostics = dict(zip(plan.layers["diagnostics"], layers["diagnostics"][number].tolist(), strict=True))
        return Row(number, names[number], diagnostics, parts)

    fits = []
    for number in _choose_fits(rsnr_db):
        _, solved = next(solve_chunks(plan, read_block(job, Window(number, 0, 1, 1))))
        if solved is not None:
            fits.append(Fit(row(number), solved.observed[0], plan.model.fitted(solved.estimate)[0]))
    scored = None
    if plan.truth is not None and plan.pairing is not None:
        true = plan.truth.read(job.cube.grid.window)[:, 0]
        known = np.isfinite(true).all(axis=1) & true.any(axis=1) & ~np.isnan(rsnr_db)
        scored = true[known].T, plan.pairing.estimated(abundances[known].T)
    return FitsContent([row(number) for number in range(min(len(names), MOST_ROWS))], fits, scored)


def _choose_fits(rsnr_db: np.ndarray) -> list[int]:
    """Return all the spectra in order if they are few. Otherwise return the worst, then some up to the best."""
    solved = np.flatnonzero(~np.isnan(rsnr_db))
    if len(solved) <= _MOST_FITS:
        return list(map(int, solved))
    ranked = solved[np.argsort(rsnr_db[solved], kind="stable")]
    others = np.linspace(_WORST_FITS, len(ranked) - 1, _MOST_FITS - _WORST_FITS).round().astype(int)
    return list(map(int, [*ranked[:_WORST_FITS], *ranked[others]]))
