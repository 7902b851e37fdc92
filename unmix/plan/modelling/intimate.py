"""Plans `--mixing intimate`.

The other parts of the model assume linear mixing, so they are planned between `begin_in_albedo` and
`return_to_reflectance`, on a scene and a library that read as albedo.
"""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.steps.albedo import Albedo, AlbedoSmoother, Hapke
from unmix.models.steps.mass import MassShares
from unmix.notes import listed
from unmix.plan.matching.decoding import Decoding
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.true_reflectance import require_reflectance
from unmix.readers.libraries.grains import column_values, grain_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class _AlbedoDecoding(Decoding):
    hapke: Hapke

    def apply(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reflectance, state = super().apply(stored)
        return self.hapke.albedo(reflectance), state


def begin_in_albedo(draft: ModelDraft) -> None:
    hapke = Hapke(*draft.options.geometry)
    require_reflectance(draft, hapke)
    draft.note(
        f"Mixing is intimate: unmixing Hapke's single-scattering albedo, for {hapke.incidence_deg:g}° incidence and "
        f"{hapke.emergence_deg:g}° emergence (--geometry)."
    )
    if (clipped := hapke.out_of_range(draft.model.endmembers).any(axis=1)).any():
        names = listed(draft.library.names[index] for index in draft.model.spectra[clipped])
        draft.note(
            f"No albedo gives a reflectance below 0 or above {hapke.highest_reflectance:.3g}; such values are taken "
            f"as the nearest that has one in: {names}.",
            warning=True,
        )
    draft.scene = replace(draft.scene, decoding=_AlbedoDecoding(**vars(draft.scene.decoding), hapke=hapke))
    draft.model = replace(draft.model, endmembers=hapke.albedo(draft.model.endmembers))


def return_to_reflectance(draft: ModelDraft) -> None:
    hapke, model = Hapke(*draft.options.geometry), draft.model
    smoother = (inner := model.smoother) and AlbedoSmoother(inner.centre, inner.noise, inner.axes, inner, hapke)
    draft.scene = replace(draft.scene, decoding=draft.match.decoding)
    draft.model = replace(model, endmembers=hapke.reflectance(model.endmembers), smoother=smoother)
    draft.add(Albedo(hapke))
    _convert_to_mass(draft)


def _convert_to_mass(draft: ModelDraft) -> None:
    library, spectra = draft.library, draft.model.spectra
    columns = grain_columns(library)
    if len(columns) < 2:
        lacking = " and ".join(f"a '{quantity}'" for quantity in ("density", "grain size") if quantity not in columns)
        draft.note(f"Fractions are shares of cross-section. For shares of mass, give the library {lacking} column.")
        return
    titles = " and ".join(map(repr, columns.values()))
    mass = np.prod([column_values(library, title)[spectra] for title in columns.values()], axis=0)
    if np.isnan(mass).any():
        names = listed(library.names[index] for index in spectra[np.isnan(mass)])
        text = f"Fractions are shares of cross-section, not of mass: {titles} lack a number above zero for {names}."
        draft.note(text, warning=True)
        return
    draft.note(f"Fractions are shares of mass, from the library's columns {titles}.")
    draft.add(MassShares(mass))
