"""Declares each output layer once. A layer is a raster of the result, and a variable of `unmix_cube`'s Dataset."""

from collections.abc import Callable
from enum import Enum, IntFlag, auto
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unmix.models.step import Estimate
from unmix.solvers.measures import FitMeasures

if TYPE_CHECKING:
    from unmix.plan.scene import Plan

_MEASURES = ("rsnr_db", "rmse", "spectral_angle_deg", "endmember_count")


class Status(IntFlag):
    """The bits of the `status` band. Zero is a converged fit on all the bands used."""

    NOT_CONVERGED = 1
    FEWER_BANDS = 2
    OUT_OF_RANGE = 4  # no albedo gives some of the pixel's values


class Axis(Enum):
    """Says what a layer has a band for."""

    ENDMEMBER = auto()  # each class, or each spectrum
    BAND = auto()  # each of the cube's bands that is used
    VARIABLE = auto()  # each of several unlike quantities


class SolvedPixels(NamedTuple):
    observed: np.ndarray  # (pixels, bands used) in reflectance
    partial: np.ndarray  # whether each pixel lacks some bands
    estimate: Estimate
    measures: FitMeasures


class Layer(NamedTuple):
    axis: Axis
    band_names: Callable[["Plan"], tuple[str, ...]]  # none, if the run does not write this layer
    fill: Callable[["Plan", SolvedPixels, np.ndarray], None]  # writes into zeroed (bands, pixels)
    holds_codes: bool = False  # codes must not be averaged in overviews


def _fill_abundances(plan: "Plan", solved: SolvedPixels, layer: np.ndarray) -> None:
    grouping = plan.model.grouping
    layer[grouping.bands] = grouping.total(solved.estimate.abundances).T


def _diagnostic_names(plan: "Plan") -> tuple[str, ...]:
    return (*_MEASURES, "status", *["abundance_rsnr_db"] * (plan.truth is not None), *plan.model.diagnostics)


def _fill_diagnostics(plan: "Plan", solved: SolvedPixels, layer: np.ndarray) -> None:
    """Fill every band but the score against the truth, which is computed for the whole block."""
    status = ~solved.estimate.converged * int(Status.NOT_CONVERGED) + solved.partial * int(Status.FEWER_BANDS)
    status += solved.estimate.extras.get("out_of_range", 0) * int(Status.OUT_OF_RANGE)
    values = {name: getattr(solved.measures, name) for name in _MEASURES} | {"status": status} | solved.estimate.extras
    for name, row in zip(plan.layers["diagnostics"], layer, strict=True):
        if name in values:
            row[:] = values[name]


def _fill_uncertainty(plan: "Plan", solved: SolvedPixels, layer: np.ndarray) -> None:
    if solved.estimate.spread is not None:
        layer[plan.model.grouping.bands] = solved.estimate.spread.T


def _residual_names(plan: "Plan") -> tuple[str, ...]:
    wavelength_nm = plan.match.wavelength_nm
    return tuple(
        f"band {band + 1}" + ("" if wavelength_nm is None else f" ({wavelength_nm[band]:g} nm)")
        for band in (plan.match.decoding.bands if plan.options.residuals else ())
    )


def _fill_residuals(plan: "Plan", solved: SolvedPixels, layer: np.ndarray) -> None:
    layer[:] = (solved.observed - plan.model.fitted(solved.estimate)).T


# The keys name the rasters, and the layers of saved resume state.
LAYERS = {
    "abundances": Layer(Axis.ENDMEMBER, lambda plan: plan.outputs.names, _fill_abundances),
    "diagnostics": Layer(Axis.VARIABLE, _diagnostic_names, _fill_diagnostics, holds_codes=True),
    "uncertainty": Layer(
        Axis.ENDMEMBER, lambda plan: plan.outputs.names if plan.model.gives_spread else (), _fill_uncertainty
    ),
    "residuals": Layer(Axis.BAND, _residual_names, _fill_residuals),
}
