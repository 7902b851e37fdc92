"""Writes the layers of a table of spectra as CSV files, with a row for each spectrum."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from unmix.driver.packing import band_groups
from unmix.notes import Note, listed
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Window
from unmix.writers.csv_tables import write_csv
from unmix.writers.store import BandReader, BlockStore

_COUNTS = ("endmember_count", "status")


def describe_tables(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return each table's columns after the name. They are the bands that the layer's raster would have."""
    return {f"{layer}.csv": bands for layer, bands in plan.layers.items()}


def read_layer(store: BandReader, plan: Plan, layer: str, count: int) -> np.ndarray:
    """Return a layer as float32 (spectra, bands), with NaN for a spectrum that was not unmixed."""
    groups = band_groups(len(plan.layers[layer]))
    return np.concatenate([store.read(layer, bands, Window(0, 0, count, 1))[..., 0] for bands in groups]).T


def write_tables(folder: Path, names: Sequence[str], plan: Plan, store: BlockStore) -> None:
    for layer, bands in plan.layers.items():
        whole = [layer == "diagnostics" and band in _COUNTS for band in bands]
        rows = zip(names, read_layer(store, plan, layer, len(names)), strict=True)
        body = ([name, *_cells(values, whole)] for name, values in rows)
        write_csv(folder / f"{layer}.csv", itertools.chain([["name", *bands]], body))


def note_empty_rows(names: Sequence[str], plan: Plan, store: BlockStore) -> list[Note]:
    rsnr_db = read_layer(store, plan, "diagnostics", len(names))[:, 0]
    if not (empty := list(itertools.compress(names, np.isnan(rsnr_db)))):
        return []
    text = (
        f"Not unmixed, and left as empty rows: {listed(empty)}. Such a spectrum has no signal, or lacks over a fifth "
        "of the bands used; --exclude can leave out the wavelengths that it lacks."
    )
    return [Note("spectra", text, warning=True)]


def _cells(values: np.ndarray, whole: list[bool]) -> Iterator[object]:
    # A float32 is written with the few digits that tell it from its neighbours.
    for value, is_whole in zip(values, whole, strict=True):
        yield None if np.isnan(value) else int(value) if is_whole or not value else value
