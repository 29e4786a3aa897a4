"""How policies fare on members that they were not fitted to."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxepi.control.optimum import Optimum
from jaxepi.control.request import Request
from jaxepi.control.solve import Options, solve
from jaxepi.decision.risk import tail_mean
from jaxepi.decision.sample_average import verify_member
from jaxepi.ensemble.runner import run_ensemble
from jaxepi.ensemble.sampling import Draws
from jaxepi.integrate.policy import Policy, padded
from jaxepi.integrate.status import Status, nan_unless
from jaxepi.model.base import Model, as_float
from jaxepi.model.goal import sense

POLICIES = ("robust", "nominal", "perfect")
VIOLATED = 1e-4  # the relative excess beyond which a member counts as breaking a constraint


class Trial(eqx.Module):
    """What two policies, and the member's own optimum, come to on one member."""

    request: Request
    options: Options
    policies: Policy  # stacked, on one mesh

    def __call__(self, model: Model) -> dict[str, Any]:
        request = self.request._replace(model=model)
        verify = functools.partial(verify_member, request, request.problem())
        verdicts, own = jax.lax.map(verify, self.policies), solve(request, self.options)
        violates = (verdicts.excess > VIOLATED).any(1)
        return {
            "cost": jnp.append(sense(model) * verdicts.cost, nan_unless(own.converged, own.cost)),
            "violates": jnp.append(violates, False),
            "status": Status(jnp.maximum(verdicts.code.max(), own.status.code)),
        }


def on_one_mesh(*optima: Optimum) -> Policy:
    knots = np.unique(np.concatenate([best.t for best in optima]))
    middles = (knots[:-1] + knots[1:]) / 2
    policies = [padded(Policy(as_float(knots), best.policy.on_host(middles))) for best in optima]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *policies)


def scores_of(fresh: xr.Dataset, level: float, sign: float) -> xr.Dataset:
    costs = fresh["cost"].values
    computed = np.isfinite(costs)
    shared = costs[computed.all(1)] if computed.all(1).sum() > 1 else np.full((2, 3), np.nan)
    columns = {
        "mean": shared.mean(0),
        "cvar": [sign * tail_mean(sign * column, level) for column in shared.T],
        "standard_error": (shared - shared[:, :1]).std(0, ddof=1) / np.sqrt(len(shared)),
        "violating": fresh["violates"].values.mean(0),
        "failed": (~computed).sum(0),
    }
    variables = {name: ("policy", np.asarray(column)) for name, column in columns.items()}
    return xr.Dataset(variables, {"policy": list(POLICIES)}, {"level": level})


def tried(model: Model, members: Draws, task: Any) -> xr.Dataset:
    """The task gives a `cost`, and whether it `violates` a constraint, for each of `POLICIES`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some members failed")  # `optimize_robust` says more
        trials = run_ensemble(model, members, task)
    labelled = {name: (("member", "policy"), trials[name].values) for name in ("cost", "violates")}
    return trials.drop_vars(list(labelled)).assign(labelled).assign_coords(policy=list(POLICIES))
