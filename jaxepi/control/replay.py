"""A policy run again from the start, with all that is reported of it.

One kernel serves the check of an optimum, the uncontrolled run, the curves that are drawn and the
totals for cost-effectiveness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.compiling.jit import compiled
from jaxepi.control.problem import Totals
from jaxepi.integrate.options import Solver
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.run import MAX_STEPS, Integration, Run
from jaxepi.integrate.solve import integrate
from jaxepi.integrate.steps import Number, Time, Vector
from jaxepi.model.base import Model, names_infections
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


@compiled
def replay(
    model: Model,
    accounts: Accounts,
    policy: Policy,
    times: Float[Array, " times"],
    rtol: Number,
    solver: Solver,
) -> Run:
    """Return the run with its cost, and with a final state that is NaN if it failed."""
    model, steps = latched(model), MAX_STEPS + 4 * len(policy.t)
    job = Integration(model, policy, accounts, times, rtol, steps, solver=solver)
    run = integrate(job._replace(knots_follow_jumps=True)).with_cost(model, times[-1])
    return run._replace(final=run.result, peaks=None, log=None)
