"""Output for other programs."""

from __future__ import annotations

import json
import math
from typing import Any

from .._data.dataset import plain


def print_json(report: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so such a figure is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, (list, tuple)):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else plain(value)

    print(json.dumps(finite(report), indent=2))
