"""Numbers as short as a reader needs them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_DIGITS, _TYPED_DIGITS = 4, 8
_LISTED = 6  # entries of an array
_LARGEST_PLAIN = 1e12


def rounded(value: float, digits: int = _DIGITS, separator: str = "") -> str:
    """So many significant digits, but every digit of a whole part that is not huge."""
    grouping = separator if abs(value) >= 9999.5 else ""
    whole = 10 ** (digits - 1) <= abs(value) < _LARGEST_PLAIN
    return f"{value:{grouping}.0f}" if whole else f"{value:z{grouping}.{digits}g}"


def brief(value: Any) -> str:
    """A number, rounded unless it looks typed; a short array's entries, or a long one's range."""
    if isinstance(value, str):
        return value
    array = np.asarray(value).astype(float, casting="same_kind")
    if array.ndim == 0:
        typed = float(f"{array:.{_TYPED_DIGITS}g}") == array
        return rounded(float(array), _TYPED_DIGITS if typed else _DIGITS)
    low, high = rounded(array.min()), rounded(array.max())
    if array.ndim == 1 and array.size <= _LISTED:
        return f"[{', '.join(map(rounded, array))}]"
    extent = f"of {low}" if low == high else f"from {low} to {high}"
    return f"{' × '.join(f'{n:,}' for n in array.shape)} values {extent}"


def listed(values: Mapping[str, Any], most: int = 40) -> str:
    shown = [f"{name}={brief(value)}" for name, value in list(values.items())[:most]]
    return ", ".join(shown) + f" and {len(values) - most:,} more" * (len(values) > most)


def ranges(series: Mapping[str, Any]) -> str:
    """The least and the greatest value of each."""
    ends = {name: (np.min(np.asarray(x)), np.max(np.asarray(x))) for name, x in series.items()}
    return ", ".join(
        f"{name} from {rounded(low)} to {rounded(high)}" if low < high else f"{name}={rounded(low)}"
        for name, (low, high) in ends.items()
    )


def batch_of(t: Any) -> str:
    """For the title of a result whose times may have members before them."""
    members = " × ".join(f"{count:,}" for count in np.shape(t)[:-1])
    return f" of {members} members" if members else ""
