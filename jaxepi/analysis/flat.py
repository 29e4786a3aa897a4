"""A model as functions of one flat state. Analysis holds the controls, and time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError
from jaxepi.integrate.solve import jump_array
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, detached, rates, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Values
from jaxepi.model.validate import check_model

Matrix = Float[Array, "n n"]


def check_infected(model: Model) -> None:
    check_model(model)
    if not model.infected:
        raise ModelError(
            f"{model.name} does not say which compartments are infected: list them in `infected`."
        )


def infected_mask(model: Model) -> Bool[np.ndarray, " n"]:
    return state_layout(model).mask(model.infected)


def _runs(mask: Bool[np.ndarray, " n"]) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(mask)) + 1).tolist(), len(mask)]
    return list(itertools.pairwise(edges))


def select(x: Array, mask: Bool[np.ndarray, " n"]) -> Array:
    """`x[mask]` by slices, which unlike a gather fuse with their neighbours."""
    return jnp.concatenate([x[:0], *(x[a:b] for a, b in _runs(mask) if mask[a])])


def scatter(values: Array, mask: Bool[np.ndarray, " n"]) -> Vector:
    """The values where the mask is true, and zeros elsewhere."""
    before = np.concatenate([[0], np.cumsum(mask)])
    return jnp.concatenate(
        [values[before[a] : before[b]] if mask[a] else jnp.zeros(b - a) for a, b in _runs(mask)]
    )


def flat_start(model: Model) -> Vector:
    return state_layout(model).flatten(model.initial_state())


def flat_rates(model: Model, x: Vector, t: Scalar | None = None, u: Values | None = None) -> Vector:
    layout, t = state_layout(model), analysis_time(model) if t is None else t
    return layout.flatten(rates(model, jnp.asarray(t), layout.unflatten(x), u or model.held))


def flat_infections(
    model: Model, x: Vector, t: Scalar | None = None, u: Values | None = None
) -> Vector:
    layout, t = state_layout(model), analysis_time(model) if t is None else t
    new = model.new_infections(jnp.asarray(t), layout.unflatten(x), u or model.held)
    if wrong := [name for name in new if name not in model.infected]:
        raise ModelError(f"New infections enter {wrong[0]}, which is not listed as infected.")
    return layout.flatten({name: new.get(name, 0.0) for name in layout.names})


def flat_transfers(
    model: Model, x: Vector, t: Scalar | None = None, u: Values | None = None
) -> Vector:
    """The rates of the infected, other than by new infection."""
    kind, t = type(model), analysis_time(model) if t is None else t
    if isinstance(model, FileModel):
        by_flows = not model.structure.new_infections
    else:
        by_flows = (kind.new_infections, kind.vector_field) == (
            Model.new_infections,
            Model.vector_field,
        )
    if not by_flows:
        return flat_rates(model, x, t, u) - flat_infections(model, x, t, u)
    # Adding up the other flows keeps the digits that the difference loses when R0 is huge.
    layout = state_layout(model)
    change = dict.fromkeys(layout.names, jnp.zeros(()))
    flows = model.transfers(jnp.asarray(t), layout.unflatten(x), u or model.held)
    for source, target, loss, gain in flows:
        if source is not None:
            change[source] -= loss
        if target is not None and (source is None or source in model.infected):
            change[target] += gain
    return layout.flatten(change)


def jacobian(model: Model, x: Vector) -> Matrix:
    return jax.jacfwd(lambda x: flat_rates(model, x))(x)


def population(x: Vector) -> Float[Array, ""]:
    """A positive scale for the state."""
    largest = jnp.abs(x).max()
    return jnp.where(largest > 0, largest, 1.0)


def generic_state(x: Vector) -> Vector:
    """A state of the size of `x` with no compartment empty, and no two alike."""
    return x + population(x) * (0.02 + 0.01 * np.cos(2.4 * np.arange(len(x))))


def _reads_time(model: Model) -> bool:
    program = jax.make_jaxpr(lambda t: flat_rates(model, flat_start(model), t))(0.0).jaxpr
    used = [*program.outvars, *(v for equation in program.eqns for v in equation.invars)]
    return any(v is program.invars[0] for v in used)


def _trial_times(model: Model) -> Vector:
    """Zero, then just after each later jump, then times of every scale."""
    jumps = jump_array(model)
    after = jnp.where(jnp.isfinite(jumps) & (jumps >= 0), jumps + _nudge(jumps), 0.0)
    return jnp.concatenate([jnp.zeros(1), jnp.sort(after), np.geomspace(0.0137, 13700, 40)])


def _nudge(t: Array) -> Array:
    return 64 * jnp.finfo(float).eps * (1 + jax.lax.stop_gradient(t))


def _activity(model: Model, x: Vector, t: Scalar) -> Vector:
    """How fast people are infected, and how fast the infected leave."""
    if not model.infected:
        return jnp.abs(flat_rates(model, x, t)).sum(keepdims=True)
    mask = infected_mask(model)
    try:
        new = select(flat_infections(model, x, t), mask)
    except ModelError:  # equations that do not name their new infections
        return jnp.abs(select(flat_rates(model, x, t), mask)).sum(keepdims=True)
    other = select(flat_transfers(model, x, t), mask)
    leaving = jnp.abs(other.sum())
    rounding = 64 * jnp.finfo(float).eps * jnp.abs(other).sum()
    return jnp.stack([jnp.abs(new).sum(), jnp.where(leaving > rounding, leaving, 0.0)])


def analysis_time(model: Model) -> Scalar:
    """Zero, unless transmission or recovery is off then: the first time that both are on."""
    if not _reads_time(model):
        return 0.0
    times = _trial_times(model)
    fixed, trials = detached((model, times))
    x = generic_state(flat_start(fixed))

    def off(k: Array) -> Array:
        t = trials[k % len(trials)]
        now, soon = jax.vmap(lambda t: _activity(fixed, x, t))(jnp.stack([t, t + _nudge(t)]))
        # At the foot of a ramp, a rate is above zero only by the nudge.
        idle = (now == 0) | ((t > 0) & (now < 0.9 * soon))
        # If nobody ever recovers, a second pass waits for transmission alone.
        return jnp.where(k < len(trials), idle.any(), idle[0] & (k < 2 * len(trials)))

    return times[jax.lax.while_loop(off, lambda k: k + 1, jnp.array(0)) % len(times)]


@compiled
def timing(model: Model) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The time of the analysis, and whether the rates differ at other times."""
    x = generic_state(flat_start(model))
    seen = jax.vmap(lambda t: flat_rates(model, x, t))(_trial_times(model))
    varies = (jnp.abs(seen - seen[0]) > 1e-12 * jnp.abs(seen[0])).any()
    return jnp.asarray(analysis_time(model), float), varies


def time_notes(model: Model) -> list[str]:
    t, varies = timing(model)
    if t > 0:
        return [
            "Transmission or recovery is off at time zero, so the rates are held at their values "
            f"at t = {round(float(t), 12):.6g}, when it is on."
        ]
    return ["The rates change with time; they are held at their values at time zero."] * bool(
        varies
    )
