"""Describes where the pixels of a swath lie, when they are on no map grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from unmix.notes import Note

if TYPE_CHECKING:
    from unmix.readers.cubes.cube import PixelSource


class ControlPoint(NamedTuple):
    row: float
    col: float
    x: float
    y: float
    z: float


@dataclass(frozen=True, eq=False)
class Geolocation:
    """Places the pixels of the whole cube, before any `--bounds`, in one or more of the ways that GDAL can warp."""

    crs_wkt: str | None = None  # of the coordinates or the control points
    coordinates: "PixelSource | None" = None  # gives the x and y of each pixel's centre, with NaN where unknown
    control_points: tuple[ControlPoint, ...] = ()
    rpcs: Mapping[str, str] = field(default_factory=dict)  # as in GDAL's RPC metadata

    def counted_from(self, row: int, col: int) -> "Geolocation":
        """Return the control points and RPCs for a part of the cube that begins at this pixel."""
        points = tuple(point._replace(row=point.row - row, col=point.col - col) for point in self.control_points)
        shifts = {"LINE_OFF": row, "SAMP_OFF": col} if self.rpcs else {}
        # A value from a text file may be followed by its unit.
        moved = {key: repr(float(self.rpcs[key].split()[0]) - shift) for key, shift in shifts.items()}
        return replace(self, control_points=points, rpcs={**self.rpcs, **moved})

    def note(self, name: str) -> Note:
        means = "each pixel's coordinates" if self.coordinates else "control points" if self.control_points else "RPCs"
        return Note("grid", f"{name} is a swath, placed by {means}. The outputs keep them, and gdalwarp maps them.")
