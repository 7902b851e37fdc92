"""Named sets of options."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    # A mean of draws is not sparse anyway, so the penalty would only cost time.
    "cover": {"normalize": "brightness", "weighting": "variability", "draws": 40, "sparsity": 0.0},
    "minerals": {"prune": True, "spatial": True},
}
