"""Holds a band's spectral response, and the table of those that come with unmix."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np


class ResponseCurve(NamedTuple):
    first_nm: float
    step_nm: float
    response: np.ndarray  # relative

    @classmethod
    def parse(cls, text: str) -> "ResponseCurve":
        """Read the first wavelength, the step and the responses from one line. Raises ValueError."""
        numbers = np.array(text.split(), dtype=np.float64)
        if len(numbers) < 4 or not (np.isfinite(numbers).all() and numbers[:2].min() > 0 and numbers[2:].max() > 0):
            raise ValueError("not a response curve")
        return cls(float(numbers[0]), float(numbers[1]), np.maximum(numbers[2:], 0))

    def as_text(self) -> str:
        return " ".join(map(str, [self.first_nm, self.step_nm, *self.response.tolist()]))

    @property
    def wavelength_nm(self) -> np.ndarray:
        return self.first_nm + self.step_nm * np.arange(len(self.response))

    @property
    def centre_nm(self) -> float:
        """The mean wavelength, weighted by the response."""
        return round(float(np.average(self.wavelength_nm, weights=self.response)), 1)

    @property
    def fwhm_nm(self) -> float:
        above = np.flatnonzero(self.response >= self.response.max() / 2)
        return float(self.step_nm * (np.ptp(above) + 1))


@cache
def published_curves(satellite: str) -> dict[str, ResponseCurve]:
    """Return the curves of a satellite such as "Landsat-8", by band."""
    lines = Path(__file__).with_name("response_curves.txt").read_text("utf-8").splitlines()
    rows = (line.split(maxsplit=2) for line in lines if line.startswith(f"{satellite} "))
    return {band: ResponseCurve.parse(text) for _, band, text in rows}
