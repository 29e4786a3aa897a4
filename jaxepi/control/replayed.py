"""Any policy at any times, by the kernel that checked the optimum."""

import numpy as np
from jaxtyping import Float

from jaxepi.compiling.flow import fetch
from jaxepi.control.box import Box
from jaxepi.control.problem import Totals
from jaxepi.control.replay import Accounts, Replay, replay
from jaxepi.control.request import Request
from jaxepi.control.sizing import first_capacity
from jaxepi.integrate.policy import Policy, padded, unchecked_policy
from jaxepi.integrate.solve import explicit_first
from jaxepi.model.base import Model
from jaxepi.model.layout import Values

_RTOL = 1e-9


def replayed(
    model: Model, policy: Policy, times: Float[np.ndarray, " times"], off: Values | None = None
) -> Replay:
    """The last of `times` is the policy's. With `off`, infections and effort are counted."""
    end = times[-1]
    free = dict.fromkeys(model.held, np.array(True))
    request = Request(model, Box.declared(model), free, end, np.array(_RTOL), None, None)  # type: ignore[arg-type]
    problem, looks_stiff = request.surveyed()
    accounts = Accounts(Totals(problem.constraints, end), off or model.held, np.array(bool(off)))  # type: ignore[arg-type]
    policy = padded(_complete(model, policy), first_capacity(model, False, end, None, None))
    rows = len(policy.t) - 1

    def attempt(implicit: bool) -> tuple[Replay, bool]:
        # The kernel saves as many rows as the policy has knots, so more take several runs.
        batches = (times[k : k + rows] for k in range(0, len(times), rows))
        padding = (np.append(batch, np.full(rows + 1 - len(batch), end)) for batch in batches)
        runs = [
            fetch(replay(model, accounts, policy, t, np.array(_RTOL), implicit)) for t in padding
        ]  # type: ignore[arg-type]
        saved = np.concatenate([run.saved[:rows] for run in runs])[: len(times)]
        return runs[0]._replace(saved=saved), runs[0].too_stiff  # type: ignore[arg-type,return-value]

    return attempt(True)[0] if looks_stiff else explicit_first(attempt)  # type: ignore[arg-type]


def _complete(model: Model, policy: Policy) -> Policy:
    rows = len(policy.t) - (policy.interpolation == "constant")
    held = {name: np.broadcast_to(u, (rows, *u.shape)) for name, u in model.held.items()}
    return unchecked_policy(policy.t, held | dict(policy.values), policy.interpolation)
