"""The chance of an outbreak by a branching process (Allen and van den Driessche 2013)."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.flat import check_infected, eps, scatter
from jaxepi.analysis.system import System
from jaxepi.analysis.timing import find_timing
from jaxepi.analysis.uninfect import Uninfection
from jaxepi.compiling.jit import compiled
from jaxepi.integrate.steps import Flag, Vector
from jaxepi.model.base import Model, detached
from jaxepi.model.event import events_of
from jaxepi.stochastic.channels import Channels
from jaxepi.stochastic.plan import check_people, check_whole
from jaxepi.tracing.flow import tracing

_GENERATIONS = 200_000  # which at R0 = 1 exactly leave 1e-5 for each case


class Branching(NamedTuple):
    chance: Float[Array, ""]  # of a major outbreak; NaN unless all counts are whole
    varies: Flag  # whether the rates vary in time, though they are held
    whole: Bool[Array, " flows"]


@compiled
def branch(model: Model) -> Branching:
    timing, channels = find_timing(model), Channels(model)
    system = System(model, timing.t)
    layout, sick = system.layout, system.sick
    # The few cases are whole people, so it takes no derivative to put them back.
    fixed = System(*detached((model, timing.t)))
    back = scatter(Uninfection(fixed)(jnp.where(sick, fixed.start, 0.0))[0], system.healthy)
    clear = jnp.where(sick, 0.0, system.start) + back
    start, clear = (
        layout.flatten(channels.units.individuals(layout.unflatten(x)))
        for x in (system.start, clear)
    )
    _, per_case = jax.vjp(lambda x: channels.raw(timing.t, layout.unflatten(x), model.held), clear)

    def generation(dying: Vector) -> Vector:
        """From the chance that each case's line dies out, the same a move further on."""
        named, leaves, all_moves = layout.unflatten(dying), [], []
        for route in channels.routes:
            after = jnp.ones(route.shape)
            for end in (end for end in route.targets if end.name in model.infected):
                chance = end.lined_up(named[end.name])
                after *= chance if end.is_single else chance**end.count
            # A flow that takes two cases cannot happen while they are rare.
            taken = sum(end.count for end in route.sources if end.name in model.infected)
            leaves.append(after * (taken == 1))
            all_moves.append((1 - after * (taken == 0)) * (taken <= 1))
        ending, moving = per_case(leaves)[0], per_case(all_moves)[0]
        return jnp.where(
            sick, jnp.where(moving > 0, ending / jnp.where(moving > 0, moving, 1.0), 0.0), 1.0
        )

    def unsettled(carry: tuple) -> Flag:
        return (jnp.abs(carry[0] - carry[1]).max() > 4 * eps()) & (carry[2] < _GENERATIONS)

    def least_root(change: Callable[[Vector], Vector], none: Vector) -> Vector:
        start = none, none + 1, 0
        return lax.while_loop(unsettled, lambda c: (c[0] + change(c[0]), c[0], c[2] + 1), start)[0]

    dying = lax.custom_root(
        lambda dying: generation(dying) - dying,
        jnp.zeros(len(sick)),
        least_root,
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(len(y))), y),
    )
    dying = jnp.where(dying > 1 - eps() ** 0.6, 1.0, dying)
    chance = jnp.where(channels.whole.all(), 1 - jnp.prod(dying ** start.round()), jnp.nan)
    return Branching(chance, timing.varies, channels.whole)


def left_out(model: Model, varies: bool) -> list[str]:
    held = ["The branching process holds the rates as they are at the start, without events."]
    return held * (bool(varies) or bool(events_of(model)))


def outbreak_probability(model: Model) -> Float[Array, ""]:
    """The chance that the initial cases start a major outbreak, in a large population.

    Each infected compartment is a type of a branching process, with controls held. Cases that are
    imported later are left out.
    """
    check_infected(model)
    check_people(model)
    found = branch(model)
    if not tracing():
        check_whole(model, found.whole)
        for note in left_out(model, bool(found.varies)):
            warnings.warn(note, stacklevel=2)
    return found.chance
