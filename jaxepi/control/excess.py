"""How far a path exceeds the constraints, and what their multipliers make of that."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.compiling.jit import compiled
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import PATH_PENALTY, Multipliers, next_multiplier
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Index, Path
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.steps import Number, Vector, inside, within_step
from jaxepi.tracing.flow import xp

_FRACTIONS = np.linspace(0, 1, 7)[:-1]


class Excess(NamedTuple):
    """Relative to each constraint's scale."""

    at_knots: Float[Array, "intervals 2 paths"]
    bulge: Float[Array, "intervals paths"]  # how far the excess rises above its chord
    ends: Vector

    @classmethod
    def like(cls, multipliers: Multipliers) -> "Excess":
        return cls(multipliers.path, multipliers.path[:, 0], multipliers.ends)

    @property
    def is_empty(self) -> bool:
        return not (self.bulge.size or self.ends.size)

    @property
    def margin(self) -> Float[Array, "intervals 2 paths"]:
        # A little is added as the bulge is only sampled. Nothing can move the state at time zero.
        first = (np.arange(len(self.bulge))[:, None] == 0) & (np.arange(2) == 0)
        return 1.05 * self.bulge[:, None] * ~first[..., None]

    @property
    def violation(self) -> Number:
        if self.is_empty:
            return xp.zeros(())
        path = (self.at_knots + self.margin).max(initial=0.0)
        return xp.maximum(path, self.ends.max(initial=0.0))

    def updated(self, old: Multipliers) -> Multipliers:
        """The multipliers that this path implies, and its margins."""
        if self.is_empty:
            return old
        path = next_multiplier(old.path, self.at_knots + old.margin, PATH_PENALTY * old.penalty)
        ends = next_multiplier(old.ends, self.ends, old.penalty)
        return Multipliers(path, ends, self.margin, old.penalty)

    def complementarity(self, mesh: Mesh, multipliers: Multipliers) -> Number:
        """Multipliers times slack, which is zero at an optimum."""
        path = shares(mesh) * multipliers.path * abs(self.at_knots + self.margin)
        return path.sum() + (multipliers.ends * abs(self.ends)).sum()

    def value_of_slack(self, mesh: Mesh, multipliers: Multipliers) -> Float[Array, " intervals"]:
        """What a finer mesh could save by using the room left under path constraints."""
        room = xp.maximum(-self.at_knots.mean(1) - 2 / 3 * self.bulge, 0.0)
        return ((shares(mesh) * multipliers.path).sum(1) * room).sum(1)


def shares(mesh: Mesh) -> Float[Array, "intervals 1 1"]:
    """The share of the horizon that each end of an interval stands for."""
    return (mesh.lengths / (2 * mesh.knots[-1]))[:, None, None]


@compiled
def excess_of(problem: Problem, mesh: Mesh, path: Path) -> Excess:
    paths, steps = problem.constraints.size("path"), path.steps
    stepper = problem.stepper(steps.rtol)

    def interval(k: Index, out: tuple[Array, Array]) -> tuple[Array, Array]:
        (start, length), u = mesh.interval(k), get(path.controls, k)
        ends = ((inside(start, length, s), steps.at_side(problem, mesh, k, s)) for s in (0, 1))
        sides = jnp.stack([problem.path_excess(t, z, u) for t, z in ends])

        def step(back: Index, bulge: Vector) -> Vector:
            t, h, stiff, z = steps.step(k, back)
            points = stepper.again(
                stiff,
                lambda method: within_step(
                    z, method(problem.field(u), t, h, z), _FRACTIONS[:, None]
                ),
                jnp.zeros((len(_FRACTIONS), len(z))),
            )
            times = inside(t, h, _FRACTIONS)
            excess = jax.vmap(problem.path_excess, (0, 0, None))(times, points, u)
            chord = sides[0] + (sides[1] - sides[0]) * ((times - start) / length)[:, None]
            return jnp.where(h > 0, jnp.maximum(bulge, (excess - chord).max(0)), bulge)

        bulge = lax.fori_loop(0, eqxi.unvmap_max(steps.count_in(k)), step, jnp.zeros(paths))
        return put(out[0], k, jnp.where(length > 0, sides, -1.0)), put(out[1], k, bulge)

    found = (jnp.full((mesh.capacity, 2, paths), -1.0, float), jnp.zeros((mesh.capacity, paths)))
    if paths:
        found = lax.fori_loop(0, mesh.span, interval, found)
    return Excess(*found, problem.end_excess(get(steps.nodes, mesh.used)))
