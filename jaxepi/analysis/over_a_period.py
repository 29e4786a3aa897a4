"""A periodic model over one period without infection, and a few infections carried beside it."""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi.analysis.flat import (
    flat_infections,
    flat_rates,
    infected_mask,
    scatter,
    select,
)
from jaxepi.analysis.repeating import repeating_events
from jaxepi.compiling.jit import compiled
from jaxepi.integrate.effects import Effects
from jaxepi.integrate.options import Solver, kernel_explicit_first
from jaxepi.integrate.run import Integration
from jaxepi.integrate.schedule import declared_jumps
from jaxepi.integrate.solve import integrate
from jaxepi.integrate.steps import Number, Time, Vector
from jaxepi.model.base import Model, Scalar, assembled, state_layout
from jaxepi.model.event import Event, dates_of, events_of
from jaxepi.model.latched import latched, unlatched
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import precision

Cases = Float[Array, "infected columns"]
_RTOL = 1e-10


class _Linearised(Model):
    """Its compartments are the flat `state`, and columns of `cases` that follow the linearised
    rates, with new infections multiplied by `factor`. The cases keep their length, and their rate
    of growth is the running cost, so that no season overflows."""

    inner: Model
    factor: Number
    period: Time

    def _clear(self, x: Values) -> Vector:
        return jnp.where(infected_mask(self.inner), 0.0, x["state"])

    def _carried(self, function: Any, x: Values) -> Cases:
        sick = infected_mask(self.inner)

        def column(cases: Vector) -> Vector:
            return select(jax.jvp(function, (self._clear(x),), (scatter(cases, sick),))[1], sick)

        return jax.vmap(column, 1, 1)(x["cases"])

    def _growth(self, t: Scalar, x: Values) -> tuple[Number, Cases]:
        def rates(state: Vector) -> Vector:
            new = flat_infections(self.inner, state, t)
            return flat_rates(self.inner, state, t) - new + self.factor * new

        change, cases = self._carried(rates, x), x["cases"]
        rate = (cases * change).sum() / ((cases**2).sum() + precision().tiny)
        return rate, change - rate * cases

    def vector_field(self, t: Scalar, x: Values, u: Values) -> Values:
        change = {"state": flat_rates(self.inner, self._clear(x), t)}
        return change | {"cases": self._growth(t, x)[1]} if "cases" in x else change

    def running_cost(self, t: Scalar, x: Values, u: Values) -> Scalar:
        return self._growth(t, x)[0] if "cases" in x else 0.0

    def jumps(self) -> Sequence[Scalar]:
        return declared_jumps(self.inner)

    @property
    def events(self) -> dict[str, Event]:
        return {name: self._event(name) for name in repeating_events(self.inner)}

    def _event(self, name: str) -> Event:
        """As it falls once the repeats have begun: within the period, and not at its start."""
        own = unlatched(self.inner)
        dates, every = dates_of(own, events_of(own)[name])
        assert every is not None

        def jump(t: Scalar, state: Vector) -> Vector:
            effects = Effects(self.inner, self.period)
            return effects.applied(name, t, state, jnp.ones(len(effects.owner), bool))  # type: ignore[arg-type]

        new = {
            "state": lambda _, t, x: jump(t, x["state"]),
            "cases": lambda _, t, x: self._carried(functools.partial(jump, t), x),
        }
        first = [every - jnp.mod(-date - 1e-9 * every, every) - 1e-9 * every for date in dates]
        first = [jnp.where(date > 1e-9 * every, date, date + every) for date in first]
        return Event(first, every, set={key: new[key] for key in self.initial})  # type: ignore[arg-type]


class Passage(NamedTuple):
    """Where a period leads. It is NaN if the integration failed."""

    state: Vector
    cases: Cases | None
    growth: Number  # the logarithm of the factor that the cases stand for
    code: Int[Array, ""]


def _growth(model: Model, t: Time, x: Values, u: Values) -> Vector:
    return jnp.asarray(model.running_cost(t, x, u), float).reshape(1)


def passage(
    model: Model, period: Time, state: Vector, cases: Cases | None, factor: Any, solver: Solver
) -> tuple[Passage, Array]:
    """The state holds any parameters that events set. The status code is returned beside it."""
    initial = OrderedDict(state=state) | ({} if cases is None else {"cases": cases})
    fields = {"inner": latched(model), "factor": factor, "period": period}
    view = assembled(_Linearised, {"initial": initial, "held": {}, **fields})
    run = integrate(Integration(view, {}, _growth, period[None], _RTOL, solver=solver))
    found = state_layout(view).unflatten(run.result)
    return Passage(found["state"], found.get("cases"), run.result[-1], run.code), run.code


_passage = compiled(passage)


def passed(
    model: Model, period: Time, state: Vector, cases: Cases | None = None, factor: Any = 1.0
) -> Passage:
    return kernel_explicit_first(_passage, model, period, state, cases, factor)


@compiled
def _return_slopes(
    model: Model, period: Time, state: Vector, solver: Solver
) -> tuple[Array, Array]:
    healthy = ~infected_mask(latched(model))

    def later(y: Vector) -> tuple[Vector, Array]:
        found, code = passage(model, period, scatter(y, healthy), None, 1.0, solver)
        return select(found.state, healthy), code

    return jax.jacfwd(later, has_aux=True)(select(state, healthy))


def return_slopes(model: Model, period: Time, state: Vector) -> Float[Array, "healthy healthy"]:
    """The Jacobian of the uninfected after a period."""
    return kernel_explicit_first(_return_slopes, model, period, state)
