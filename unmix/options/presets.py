"""Declares the presets: named sets of options, some with model steps of their own."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    help: str
    options: dict[str, Any]
    has_own_steps: bool = True  # if not, its options alone give the same result


PRESETS = {
    "area": Preset("is for land cover", {"draws": 6}),
    "minerals": Preset("for a large library of which the scene holds few", {"prune": True, "spatial": True}),
    "powders": Preset("for grains mixed together", {"mixing": "intimate", "sparsity": 0.0}),
    "cover": Preset(
        "gives shares of signal",
        # A mean of draws is not sparse anyway, so the penalty would only cost time.
        {"normalize": "brightness", "weighting": "variability", "draws": 40, "sparsity": 0.0},
        has_own_steps=False,
    ),
}
