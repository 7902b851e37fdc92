"""Chooses the mixing model for a scene."""

from dataclasses import dataclass, field
from typing import Any

from unmix.models.grouping import Grouping
from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching import Match
from unmix.plan.outputs import OutputBands
from unmix.plan.pixels import ScenePixels
from unmix.readers.library import Library
from unmix.solvers.solution import SolverSettings


@dataclass(frozen=True)
class ModelChoice:
    model: Model
    decisions: dict[str, Any] = field(default_factory=dict)  # plain JSON values, for the summary
    notes: tuple[Note, ...] = ()
    suggestion: str | None = None  # one line for the closing table


def choose_model(
    pixels: ScenePixels, library: Library, match: Match, outputs: OutputBands, options: Options
) -> ModelChoice:
    settings = SolverSettings.of(options)
    grouping = Grouping(outputs.band_of_spectrum[match.kept])
    return ModelChoice(Model(match.endmembers, match.kept, grouping, settings))
