"""Output for other programs."""

from __future__ import annotations

import json
from typing import Any

from ..._data.dataset import plain


def print_json(report: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so such a figure is null."""
    strict = json.loads(json.dumps(report, default=plain), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=2))
