"""Names endmembers after their closest spectra in a library."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unmix.plan.extraction.mixing import unit

_SHARE_OF_CONTRAST = 0.25
_LEAST_LIMIT_DEG, _GREATEST_LIMIT_DEG = 3.0, 12.0


class Identity(NamedTuple):
    label: str | None  # `closest`, or None when its angle is above the limit
    closest: str
    angle_deg: float
    limit_deg: float
    runner_up: str | None  # the closest other label, if there is one
    runner_up_angle_deg: float | None


def identify(spectra: np.ndarray, reference_spectra: np.ndarray, reference_labels: Sequence[str]) -> list[Identity]:
    """Return, for each spectrum, the two labels whose references are closest in spectral angle.

    A reference is close when its angle is under a quarter of the spectrum's angle to flat grey, so it explains over
    nine tenths of the spectrum's features. One fixed angle would name any dull spectrum and refuse vivid ones.
    """
    labels, identities = np.asarray(reference_labels, dtype=object), []
    contrasts = _angles_deg(spectra, np.ones((1, spectra.shape[1])))[:, 0]
    limits = np.clip(_SHARE_OF_CONTRAST * contrasts, _LEAST_LIMIT_DEG, _GREATEST_LIMIT_DEG)
    for angles, limit in zip(_angles_deg(spectra, reference_spectra), limits.tolist(), strict=True):
        closest, angle = str(labels[angles.argmin()]), float(angles.min())
        others = np.flatnonzero(labels != labels[angles.argmin()])
        second = others[angles[others].argmin()] if len(others) else None
        runner_up = (None, None) if second is None else (str(labels[second]), float(angles[second]))
        identities.append(Identity(closest if angle <= limit else None, closest, angle, limit, *runner_up))
    return identities


def _angles_deg(spectra: np.ndarray, references: np.ndarray) -> np.ndarray:
    cosines = unit(np.asarray(spectra, dtype=np.float64)) @ unit(np.asarray(references, dtype=np.float64)).T
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))
