"""Any policy at any times, by the kernel that checked the optimum."""

from collections.abc import Container
from typing import Any, cast

import numpy as np

from jaxepi.control.box import Box
from jaxepi.control.problem import Problem, Totals
from jaxepi.control.replay import Accounts, replay
from jaxepi.control.request import Request
from jaxepi.control.sizing import first_capacity
from jaxepi.control.stops import room_for
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.policy import Policy, padded, unchecked_policy
from jaxepi.integrate.run import Run
from jaxepi.model.base import Model
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import fetch

_RTOL = 1e-9


def replayed(
    model: Model, policy: Policy, times: Any, off: Values | None = None, among: Container[str] = ()
) -> Run:
    """Run a policy again. The last of `times` must be the policy's end.

    If `among` names compartments, the run counts their new infections, and the effort beyond the
    controls `off`.
    """
    counted = [name in among for name in model.compartments]
    end, rtol, counted = cast(Any, map(np.asarray, (times[-1], _RTOL, counted)))
    policy = padded(completed(model, policy), first_capacity(model, False, times[-1], None, None))
    # The kernel saves as many rows as the policy has knots, so more take several runs.
    rows = len(policy.t) - 1
    batches = [times[k : k + rows] for k in range(0, len(times), rows)]
    batches = [np.append(batch, np.full(rows + 1 - len(batch), end)) for batch in batches]

    def attempt(problem: Problem) -> Run:
        accounts = Accounts(Totals(problem.constraints, end), off or model.held, counted)
        runs = [fetch(replay(model, accounts, policy, t, rtol, problem.solver)) for t in batches]
        saved: Any = np.concatenate([run.saved[:rows] for run in runs])[: len(times)]
        give_up_if_stiff(runs[0].code)
        return runs[0]._replace(saved=saved)

    free: Any = dict.fromkeys(model.held, np.asarray(True))
    room = room_for(model, end)
    return Request(model, Box.finite(model), free, end, rtol, None, None, None, room).attempted(
        attempt
    )


def completed(model: Model, policy: Policy) -> Policy:
    """With the controls that it leaves out at their held values."""
    rows = len(policy.t) - (policy.interpolation == "constant")
    held = {name: np.broadcast_to(u, (rows, *u.shape)) for name, u in model.held.items()}
    return unchecked_policy(policy.t, held | dict(policy.values), policy.interpolation)
