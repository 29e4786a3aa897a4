"""Whether a model repeats after a period, and how its parameters move that period."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import flat_rates, flat_start, generic_state
from jaxepi.compiling.jit import compiled, split
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model, detached
from jaxepi.model.event import dates_of, events_of
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import precision

_STRETCH = 1.00731  # no simple ratio, by which one whole number of turns could become another
_POWERS = np.array([0.0, 1.0, -1.0])  # of a parameter that has no part, a duration, a frequency


def repeating_events(model: Model) -> list[str]:
    return [name for name, event in events_of(model).items() if event.every is not None]


@compiled
def repeats_after(model: Model, period: Time) -> Bool[Array, ""]:
    """Whether its rates do, at many times, and its repeating events."""
    x, times = generic_state(flat_start(model)), period * ((0.31 + 0.618034 * np.arange(96)) % 1)
    rates = jax.lax.map(
        lambda t: flat_rates(model, x, t), (times + period * np.array([[0], [1], [37]])).ravel()
    ).reshape(3, len(times), -1)
    allowed = float(precision().eps) ** 0.4 * jnp.abs(rates).max((0, 1))
    same = ~(jnp.abs(rates - rates[0]) > allowed).any()
    for name in repeating_events(model):
        turns = period / jnp.asarray(dates_of(model, events_of(model)[name])[1])
        same &= jnp.abs(turns - jnp.round(turns)) < 1e-6 * turns
    return same


@compiled
def period_slopes(model: Model, period: Time, names: Sequence[str]) -> Values:
    """The period's derivative in each parameter: NaN if no period follows a change of it alone.

    Found by trial, since a schedule's switches have no slope to go by.
    """

    def repeats(trial: tuple[Array, Array]) -> Array:
        factors = jnp.where(jnp.arange(len(names)) == trial[0], _STRETCH, 1.0)
        values = {name: model.parameters[name] * factors[k] for k, name in enumerate(names)}
        return repeats_after(model.replace(values), period * _STRETCH ** trial[1])

    trials = np.repeat(np.arange(len(names)), len(_POWERS)), np.tile(_POWERS, len(names))
    slopes = {}
    for name, fits in zip(names, jax.lax.map(repeats, trials).reshape(len(names), -1), strict=True):
        value, power = model.parameters[name], jnp.asarray(_POWERS)[fits.argmax()]
        slope = jnp.where(fits.any() & (value.size == 1), power * period / value, jnp.nan)
        slopes[name] = jnp.where(fits[0], 0.0, slope)
    return slopes


def following(model: Model, period: Time) -> Time:
    """The period. Unless it has a derivative of its own, it moves with parameters that set it."""
    arrays, rest = split(detached(model))

    def jvp(primals: tuple, tangents: tuple) -> tuple[Time, Time]:
        (period, _, arrays), (own, changes, _) = primals, tangents
        names = tuple(name for name in changes if not isinstance(changes[name], SymbolicZero))
        if not (names and isinstance(own, SymbolicZero)):
            return period, own
        slopes = period_slopes(rest.filled(arrays), period, names)
        return period, jnp.stack([(slopes[name] * changes[name]).sum() for name in names]).sum()

    same = jax.custom_jvp(lambda period, parameters, arrays: period)
    same.defjvp(jvp, symbolic_zeros=True)
    return same(period, model.parameters, arrays)
