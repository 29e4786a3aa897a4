"""The curve between the burden of disease and the effort of control."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxepi.analysis.flat import flat_rates, flat_start, generic_state
from jaxepi.control.optimize import prepare
from jaxepi.control.replay import effort
from jaxepi.control.request import Request
from jaxepi.control.solve import Options, solve
from jaxepi.ensemble.runner import run_ensemble
from jaxepi.errors import ModelError
from jaxepi.integrate.solve import Integration, integrate
from jaxepi.integrate.status import nan_unless
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.layout import Values
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import value_of


def control_weights(request: Request, off: Values) -> list[str]:
    """The parameters that price the controls, and enter neither the dynamics nor the burden."""
    model, box = request.model, request.problem().box
    x = generic_state(flat_start(model))
    state, u = (
        state_layout(model).unflatten(x),
        control_layout(model).unflatten(box.lower + 0.37 * box.width),
    )
    t = 0.61 * request.horizon

    def parts(values: Values) -> tuple[Array, Array]:
        moved = model.replace(values)
        burden = moved.running_cost(t, state, off) + moved.terminal_cost(t, state)
        return effort(moved, t, state, u, off), jnp.append(flat_rates(moved, x, t, u), burden)

    priced, others = jax.jit(jax.jacrev(parts))(model.parameters)
    return [name for name in model.parameters if np.any(priced[name]) and not np.any(others[name])]


class _Point(eqx.Module):
    request: Request
    options: Options
    off: Values

    def __call__(self, reweighted: Model) -> dict[str, Any]:
        best = solve(self.request._replace(model=reweighted), self.options)
        model, end = self.request.model, self.request.horizon

        def integrands(model: Model, t: Time, x: Values, u: Values) -> Array:
            burden = jnp.asarray(model.running_cost(t, x, self.off), float)
            return jnp.stack([burden, effort(model, t, x, u, self.off)])

        run = integrate(Integration(model, best.policy, integrands, end[None], 1e-9))
        last = model.terminal_cost(end, state_layout(model).unflatten(run.final))
        sound = best.converged & (run.code == 0)
        return {
            "burden": nan_unless(sound, run.final[-2] + last),
            "effort": nan_unless(sound, run.final[-1]),
            "status": best.status,
        }


def trade_off(
    model: Model,
    strategy: str | Strategy | None = None,
    *,
    weights: str | Sequence[str] | None = None,
    factors: ArrayLike | None = None,
    hold: float | None = None,
) -> pd.DataFrame:
    """Optimise a batch in which cost weights are multiplied by each of `factors`.

    `weights` are parameters: by default all that price the controls. `factors` are by default 17
    from 0.01 to 100. The columns are `burden`, `effort` and `converged`. Effort is the part of the
    running cost due to the controls, and burden is the rest of the cost; both are at the model's
    own weights, so that the rows can be compared.
    """
    request, options = prepare(model, strategy, hold=hold)
    names = (
        [weights] if isinstance(weights, str) else weights or control_weights(request, model.held)
    )
    if not names:
        raise ModelError(
            f"No parameter of {model.name} prices its controls alone: name the `weights` to vary."
        )
    scaled = (
        np.geomspace(0.01, 100, 17) if factors is None else np.ravel(np.asarray(factors, float))
    )
    draws = {name: np.multiply.outer(scaled, value_of(request.model, name)) for name in names}
    found = run_ensemble(request.model, draws, _Point(request, options, model.held), chunk_size=1)
    columns = {name: found[name].values for name in ("burden", "effort")}
    table = pd.DataFrame(
        columns | {"converged": found["status"].values == 0}, pd.Index(scaled, name="factor")
    )
    table.attrs["weights"] = list(names)
    return table
