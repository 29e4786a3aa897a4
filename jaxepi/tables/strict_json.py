"""JSON that any parser accepts."""

import json
import math
from collections.abc import Mapping
from typing import Any

_LARGE_ARRAY = 16


def to_json(value: object) -> str:
    """One line of ASCII. Arrays become lists, and numbers that are not finite become null."""
    return json.dumps(_plain(value), allow_nan=False, default=lambda array: array.tolist())


def _is_finite(array: Any) -> bool:
    import numpy as np  # which a command that computes nothing does without

    values = np.asarray(array)
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        if getattr(value, "size", 1) > _LARGE_ARRAY and _is_finite(value):
            return value  # it becomes a list only while it is written
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
