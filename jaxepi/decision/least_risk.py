"""The policy of least risk, by the search that finds any other optimum."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.control.constraints import feasible
from jaxepi.control.descent import Polishing
from jaxepi.control.evidence import Candidate
from jaxepi.control.lagrangian import AugmentedLagrangian
from jaxepi.control.mesh import Mesh
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import Settings, prepare_controls, trim
from jaxepi.control.problem import Problem
from jaxepi.control.quasi_newton import QuasiNewton
from jaxepi.control.request import Request
from jaxepi.control.search import Search
from jaxepi.control.sizing import first_capacity
from jaxepi.control.solve import guessed, mesh_for, results
from jaxepi.control.unbounded import in_widening_box
from jaxepi.decision.risk import tail_mean
from jaxepi.decision.sample_average import SampleAverage, by_member
from jaxepi.ensemble.sampling import Draws
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.policy import Policy
from jaxepi.model.base import Model, as_float, as_leaves, control_layout
from jaxepi.model.spec import Strategy

_LEEWAY = 5.0  # times the excess that counts as feasible for one model
_MEMORY, _ITERATIONS = 30, 20_000


class Aim(NamedTuple):
    level: float  # of the CVaR; zero gives the mean
    tolerance: float
    hold: float | None


def robust_controls(
    model: Model, strategy: Strategy, horizon: float | None, nominal: Policy, draws: Draws, aim: Aim
) -> Optimum:
    """For a model that is `under_strategy`."""
    settings = Settings(horizon=horizon, hold=aim.hold, guess=nominal, tolerance=aim.tolerance)
    request, _ = prepare_controls(model, strategy, settings)
    capacity = first_capacity(model, False, float(request.horizon), aim.hold, None)
    return least_risk(request, draws, aim.level, capacity)


def least_risk(request: Request, draws: Draws, level: float, capacity: int) -> Optimum:
    """`request.guess` is the nominal policy. A `level` of zero gives the mean."""
    plain = request._replace(guess=None, hold=None)

    def sample_of(problem: Problem) -> SampleAverage:
        return SampleAverage(problem, plain, as_leaves(draws), as_float(level))

    def descend(problem: Problem) -> Candidate:
        sample = sample_of(problem)
        mesh = mesh_for(request, sample.through_every_date(), capacity)
        nominal = mesh.leading(guessed(request, problem, mesh.middles))
        search, starts = _search_for(sample), np.stack(np.broadcast_arrays(nominal, *problem.box))
        start = _best_start(search, sample, mesh, starts)
        return search.run(sample, mesh, start[None], request.tolerance, _ITERATIONS)

    def attempt(problem: Problem) -> Optimum:
        found = in_widening_box(descend, problem, request.open_sides)
        return _conclude(sample_of(problem._replace(box=found.box)), found, level)

    return trim(request.attempted(attempt), request.hold)


def _search_for(sample: SampleAverage) -> Search:
    method = QuasiNewton(memory=_MEMORY, polishing=Polishing(iterations=0))
    if not sample.problem.constraints.any:
        return Search(method)
    # The members' penalties add up, though only a few of them bind.
    penalty = AugmentedLagrangian.first_penalty / sample.members**0.5
    return Search.constrained(method, AugmentedLagrangian(_LEEWAY * feasible(), penalty))


def _best_start(search: Search, sample: SampleAverage, mesh: Mesh, starts: Any) -> Any:
    """A descent from each would cost as much again for every member."""
    augmented = sample.augmented(search.constraints.first_multipliers(sample, mesh, starts))
    return min(starts, key=lambda u: augmented.follow(mesh, u, as_float(1e-4)).merit)


def _conclude(sample: SampleAverage, found: Candidate, level: float) -> Optimum:
    """One verdict for all: the risk, the mean states and the worst excess."""
    problem, mesh = sample.problem, found.mesh
    policy = Policy(mesh.knots, control_layout(problem.model).unflatten(found.controls))
    each = sample.verdicts(policy)
    give_up_if_stiff(each.code)
    verdict = each._replace(
        cost=as_float(tail_mean(np.asarray(each.cost), level)),
        nodes=each.nodes.mean(0),
        at_knots=each.at_knots.max(0),
        excess=each.excess.max(0),
        code=each.code.max(),
    )
    # The search's cost is that of a smoothed tail, so the check compares the members' own.
    own = sample.augmented(found.multipliers).follow(mesh, found.controls, as_float(1e-7))
    path, ends, margin = (by_member(x, sample.members).sum(0) for x in found.multipliers[:-1])
    found = found._replace(
        cost=np.asarray(tail_mean(np.asarray(own.steps.costs), level)),  # type: ignore[attr-defined,arg-type]
        multipliers=found.multipliers._replace(path=path, ends=ends, margin=margin),
    )
    parts = results(problem, found, policy, verdict, sample.request.tolerance, 2 * _LEEWAY)
    axes = tuple(problem.model.axes.items())
    return Optimum(**parts, method="gradient", interpolation="constant", axes=axes)
