"""The times at which a model jumps, all in one list, for a mesh to pass through."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError
from jaxepi.integrate.calendar import Calendar, same_instant
from jaxepi.integrate.effects import Effects
from jaxepi.integrate.schedule import declared_jumps, dissect, repeating
from jaxepi.integrate.steps import Time, Vector
from jaxepi.model.base import Model, state_layout
from jaxepi.model.event import events_of
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import latched
from jaxepi.model.overview import repeats
from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import tracing
from jaxepi.tracing.switches import Dissection

USUAL_ROOM, _MOST_REPEATS = 512, 4096


def all_jumps(model: Model, code: Dissection, end: Time, room: int) -> list[Array]:
    """`room` is for those that repeat, and for the dates of events."""
    return [*declared_jumps(model), code.switching_times(), _repeats(model, code, end, room)]


def _repeats(model: Model, code: Dissection, end: Time, room: int) -> Float[Array, " room"]:
    """Padded with the end."""
    if not (after := repeating(code, Calendar(model, end) if events_of(model) else None, end)):
        return jnp.zeros(0)
    layout, zero = state_layout(model), jnp.zeros(())

    def fired(t0: Time, t1: Time, y: Vector) -> Vector:
        """Dated events may set the times of later switches."""
        return Effects(model, end).between(t0, t1, y) if code.outline.latch_switch else y

    def following(at: tuple[Time, Vector], _: None) -> tuple[tuple[Time, Vector], Time]:
        t = after(at[0], layout.unflatten(at[1]))
        t = jnp.where(t < end - same_instant(end), t, end)
        return (t, fired(at[0], t, at[1])), t

    start = fired(-end, zero, layout.flatten(model.initial_state()))
    return lax.scan(following, (zero, start), length=room)[1]


@compiled
def _count(model: Model, end: Any) -> Array:
    model = latched(model)
    return (_repeats(model, dissect(model), end, _MOST_REPEATS + 1) < end).sum()


def room_for(model: Model, end: float) -> int:
    """One of a few sizes, so that edits share their compiled code."""
    if isinstance(model, FileModel) and not repeats(model.structure):
        return 0
    if tracing() or is_traced(end):
        return USUAL_ROOM
    if not isinstance(model, FileModel) and not (events_of(model) or _repeating_switches(model)):
        return 0
    count = int(_count(model, np.asarray(end, float)))
    if count > _MOST_REPEATS:
        raise ModelError(
            f"{model.name} has more than {_MOST_REPEATS:,} events or repeating switches before its "
            "horizon, and a mesh must pass through each. Shorten the horizon, or average the rates."
        )
    return next(room for room in (8, 64, USUAL_ROOM, _MOST_REPEATS) if count <= room)


@compiled
def _repeating_switches(model: Model) -> tuple[Array, ...]:
    """A zero for each. As a kernel, it is traced only once."""
    return tuple(jnp.zeros(()) for _ in dissect(model).outline.local_gaps)
