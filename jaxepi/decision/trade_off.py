"""The curve between the burden of disease and the effort of control."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxepi.analysis.flat import flat_rates, flat_start, generic_state
from jaxepi.compiling.jit import compiled
from jaxepi.control.prepare import prepare, trim
from jaxepi.control.replay import effort
from jaxepi.control.request import Request
from jaxepi.control.solve import solve
from jaxepi.decision.economics import totals
from jaxepi.errors import ModelError
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.goal import sense
from jaxepi.model.layout import Values
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import value_of


def control_weights(request: Request, off: Values) -> list[str]:
    """The parameters that price the controls, and enter neither the dynamics nor the burden."""
    priced, others = _parameter_slopes(request._replace(guess=None, hold=None), off)
    moves = {
        name: (np.asarray(priced[name]).any(), np.asarray(others[name]).any()) for name in priced
    }
    return [name for name in request.model.parameters if moves[name] == (True, False)]


@compiled
def _parameter_slopes(request: Request, off: Values) -> tuple[Values, Values]:
    """Of the effort, and of a random mixture of the burden and the rates, at a generic point."""
    model, t = request.model, 0.61 * request.horizon
    x = generic_state(flat_start(model))
    state = state_layout(model).unflatten(x)
    u = control_layout(model).unflatten(request.box().at(0.37))
    mixture = np.random.default_rng(0).uniform(1, 2, len(x))

    def priced(values: Values) -> Array:
        return effort(model.replace(values), t, state, u, off)

    def others(values: Values) -> Array:
        moved = model.replace(values)
        burden = moved.running_cost(t, state, off) + moved.terminal_cost(t, state)
        return jnp.sum(mixture * flat_rates(moved, x, t, u)) + burden

    return jax.grad(priced)(model.parameters), jax.grad(others)(model.parameters)


def trade_off(
    model: Model,
    strategy: str | Strategy | None = None,
    *,
    weights: str | Sequence[str] | None = None,
    factors: ArrayLike | None = None,
    hold: float | None = None,
) -> pd.DataFrame:
    """Optimise with cost weights multiplied by each of `factors`.

    `weights` are parameters: by default all that price the controls. `factors` are by default 17
    from 0.01 to 100. The columns are `burden`, `effort` and `converged`. Effort is the part of the
    running cost due to the controls, and burden is the rest of the cost; both are at the model's
    own weights, so that the rows can be compared. Where a solve fails they are NaN, with a warning.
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
    if not (len(scaled) and np.isfinite(scaled).all()):
        raise ModelError("`factors` must be one or more finite numbers.")
    own = {name: np.asarray(value_of(request.model, name)) for name in names}

    def point(factor: float) -> tuple[float, float]:
        reweighted = request.model.replace({name: factor * value for name, value in own.items()})
        best = solve(request._replace(model=reweighted), options)
        if not best.status:
            return np.nan, np.nan
        cost, _, spent = totals(request.model, trim(best, hold).policy, model.held)
        return sense(model) * cost - spent, spent

    table = pd.DataFrame(map(point, scaled), pd.Index(scaled, name="factor"), ["burden", "effort"])
    table["converged"] = np.isfinite(table["burden"])
    table.attrs["weights"] = list(names)
    if len(failed := scaled[~table["converged"]]):
        listed = ", ".join(f"{factor:.3g}" for factor in failed)
        warnings.warn(f"The trade-off did not converge at the factors {listed}.", stacklevel=2)
    return table
