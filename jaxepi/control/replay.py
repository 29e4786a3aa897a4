"""A policy run again from the start, with all that is reported of it.

One kernel serves the check of an optimum, the uncontrolled run, the curves that are drawn and the
totals for cost-effectiveness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxepi.compiling.jit import compiled
from jaxepi.control.problem import Totals
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.solve import MAX_STEPS, Integration, integrate
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Flag, Number
from jaxepi.integrate.steps import Time, Vector
from jaxepi.model.base import Model, names_infections, state_layout
from jaxepi.model.goal import sense
from jaxepi.model.latched import latched
from jaxepi.model.layout import Values


class Accounts(NamedTuple):
    """The integrands of the extended state, then of new infections and of effort.

    Only infections that enter the `counted` compartments count. If none is counted, the last two
    are zero, as they may be undefined where the others are not.
    """

    totals: Totals
    off: Values  # the controls that effort is measured from
    counted: Bool[Array, " compartments"]

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Vector:
        new = model.new_infections(t, x, u) if names_infections(model) else {}
        counted = dict(zip(model.compartments, self.counted, strict=False))
        parts = (jnp.where(counted[name], jnp.sum(rate), 0.0) for name, rate in new.items())
        infections = jnp.asarray(sum(parts), float)
        more = jnp.stack([infections, effort(model, t, x, u, self.off)])
        return jnp.append(self.totals(model, t, x, u), jnp.where(self.counted.any(), more, 0.0))


def effort(model: Model, t: Time, x: Values, u: Values, off: Values) -> Number:
    """The part of the running cost that is due to the controls not being off."""
    added = jnp.subtract(model.running_cost(t, x, u), model.running_cost(t, x, off))
    return sense(model) * added.astype(float)


class Replay(NamedTuple):
    """Values that were not reached are NaN."""

    cost: Number
    saved: Float[Array, "times d+2"]
    final: Vector
    code: Int[Array, ""]
    too_stiff: Flag


@compiled
def replay(
    model: Model,
    accounts: Accounts,
    policy: Policy,
    times: Float[Array, " times"],
    rtol: Number,
    implicit: bool,
) -> Replay:
    model = latched(model)
    steps, layout = MAX_STEPS + 4 * len(policy.t), state_layout(model)
    job = Integration(model, policy, accounts, times, rtol, steps, implicit=implicit)
    run = integrate(job._replace(knots_follow_jumps=True))
    final = nan_unless(run.code == Code.OK, run.final)
    cost = final[layout.size] + model.terminal_cost(times[-1], layout.unflatten(final))
    return Replay(cost, run.saved, final, run.code, run.too_stiff)
