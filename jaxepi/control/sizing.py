"""What the size of a model decides: the method, and the room for the mesh."""

import math

from jaxepi.errors import ModelError
from jaxepi.limits import MAX_INTERVALS
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.validate import check_count

# States and controls, up to which Newton's cubic iteration is the quicker. A penalty makes a
# problem ill-conditioned, which slows any other method far more.
_NEWTON, _NEWTON_IF_CONSTRAINED, _NEWTON_IF_STALLED = 30, 48, 200
_CAPACITY, _PATH_CAPACITY, _GROWN_CAPACITY = 512, 2048, 8192
# Intervals times states. About a dozen arrays of that size are held at once.
_USUAL_ROOM, _GROWN_ROOM, _LARGEST_ROOM = 2**19, 2**23, 2**27
_LEAST_CAPACITY = 256


def suits_newton(model: Model) -> bool:
    return _size(model) <= (_NEWTON_IF_CONSTRAINED if model.constraints else _NEWTON)


def newton_may_help(model: Model) -> bool:
    return _size(model) <= _NEWTON_IF_STALLED


def _size(model: Model) -> int:
    return state_layout(model).size + control_layout(model).size


def _within(room: int, capacity: int, model: Model) -> int:
    return min(capacity, max(_LEAST_CAPACITY, 2 ** (room // _size(model)).bit_length() // 2))


def largest_capacity(model: Model) -> int:
    return _within(_GROWN_ROOM, _GROWN_CAPACITY, model)


def first_capacity(
    model: Model, paths: bool, end: float, hold: float | None, given: int | None
) -> int:
    """`given` is the user's `max_intervals`."""
    capacity = _within(
        *((2 * _USUAL_ROOM, _PATH_CAPACITY) if paths else (_USUAL_ROOM, _CAPACITY)), model
    )
    if given is not None:
        check_count("max_intervals", given, MAX_INTERVALS)
    if hold is not None:
        if not 0 < hold < math.inf:
            raise ModelError(f"`hold` must be a positive, finite time, not {hold}.")
        needed = 2 * math.ceil(min(end / hold, 1e12))
        if needed > (given or MAX_INTERVALS):
            raise ModelError(
                f"Holding for {hold:g} needs a mesh of {needed:,} intervals, two a period, but the "
                f"limit is {given or MAX_INTERVALS:,}."
            )
        capacity = max(capacity, needed)
    capacity = int(given or capacity)
    if capacity * _size(model) > _LARGEST_ROOM:
        raise ModelError(
            f"A mesh of {capacity:,} intervals for {_size(model):,} states and controls would not "
            f"fit in memory: their product may be at most {_LARGEST_ROOM:,}."
        )
    return capacity
