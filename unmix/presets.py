"""Named sets of options."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {}
