"""One optimisation, with a result of fixed shape, fit for `jit`, `vmap` and `grad`.

A plain call runs the search in Python around its kernels. A traced one makes a single program.
"""

import functools
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxepi.batching.vmap import blockwise, lanes_for
from jaxepi.compiling.jit import compiled
from jaxepi.control.arcs import Stationarity
from jaxepi.control.box import Inputs
from jaxepi.control.constraints import feasible
from jaxepi.control.envelope import first_derivative_only, without_derivative
from jaxepi.control.evidence import Candidate
from jaxepi.control.excess import shares
from jaxepi.control.mesh import Mesh, first_mesh, holding_mesh
from jaxepi.control.objective import Cost
from jaxepi.control.optimum import Optimum
from jaxepi.control.problem import Problem
from jaxepi.control.request import Request
from jaxepi.control.search import Search
from jaxepi.control.textbook import TextbookSweep, textbook_sweep
from jaxepi.control.unbounded import in_widening_box
from jaxepi.control.verify import Verdict, verify
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.policy import Interpolation, Policy, unchecked_policy
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import assembled, control_layout, detached, state_layout
from jaxepi.model.goal import sense
from jaxepi.model.latched import latched, unlatched
from jaxepi.tracing.flow import fetch, first_of, tracing, xp

_TOUCHING = 1e-4  # the relative slack below which a path constraint counts as binding


class Options(NamedTuple):
    """The inputs that shape the compiled code."""

    search: Search | TextbookSweep
    capacity: int
    max_iterations: int
    stamp: str = ""  # of the user's code within the method

    @property
    def kind(self) -> tuple[str, Interpolation]:
        """The method's name, and the form of its controls."""
        if isinstance(self.search, Search):
            return self.search.method.name, "constant"
        return self.search.name, "linear"


def solve(request: Request, options: Options) -> Optimum:
    if tracing():
        return _in_one_program(request, options)

    def attempt(problem: Problem) -> Optimum:
        return conclude(request, problem, _search(request, problem, options), *options.kind)

    return request.attempted(attempt)


@functools.partial(compiled, whole_models=True)
def _in_one_program(request: Request, options: Options) -> Optimum:
    def search(request: Request) -> Candidate:
        return _search(request, request.problem(), options)

    is_small = lanes_for(state_layout(request.model).size) > 1
    # Members take very different paths, so on a CPU `vmap` takes them one after another.
    found = blockwise(search, detached(request), lanes=1, in_lockstep=is_small)
    request = first_derivative_only(request)
    problem = (
        detached(request).problem()._replace(model=latched(request.model), horizon=request.horizon)
    )
    return without_derivative(conclude(request, problem, found, *options.kind))


def mesh_for(request: Request, problem: Problem, capacity: int) -> Mesh:
    if request.hold is None:
        return first_mesh(problem, capacity)
    return holding_mesh(problem, xp.asarray(request.hold), capacity)


def guessed(request: Request, problem: Problem, times: Float[Array, " times"]) -> Inputs:
    """The guess at these times. Controls that it leaves out, or all without one, are held."""
    guess, columns = request.guess, []
    given = {} if guess is None else guess(times) if tracing() else guess.on_host(times)
    for name, held in request.model.held.items():
        rows = given[name] if name in given else xp.asarray(held)[None]
        rows = rows.reshape(len(rows), *[1] * (held.ndim + 1 - rows.ndim), *rows.shape[1:])
        columns.append(xp.broadcast_to(rows, (len(times), *held.shape)).reshape(len(times), -1))
    return problem.box.clip(xp.concatenate(columns, 1))


def _search(request: Request, problem: Problem, options: Options) -> Candidate:
    search = functools.partial(_search_in_box, request, options)
    return in_widening_box(search, problem, request.open_sides)


def _search_in_box(request: Request, options: Options, problem: Problem) -> Candidate:
    search, capacity, max_iterations, stamp = options
    if isinstance(search, TextbookSweep):
        times = problem.horizon * (np.arange(search.steps + 1) / search.steps)
        start = guessed(request, problem, times)
        found = textbook_sweep(problem, search, start, request.tolerance, max_iterations, stamp)
        give_up_if_stiff(fetch(found.code))
        return fetch(found)
    mesh, box = mesh_for(request, problem, capacity), problem.box
    if request.guess is None:
        # Exactly on the bounds: where protection is useless until total, 0.999 is on a plateau.
        levels = xp.stack([box.upper, box.lower, (box.lower + box.upper) / 2])
        starts = xp.repeat(levels[:, None], mesh.capacity, 1)
        if request.open_sides is not None:  # the middle of a box that has been widened is far out
            starts = xp.concatenate([starts[:2], guessed(request, problem, mesh.middles)[None]])
    else:
        starts = mesh.leading(guessed(request, problem, mesh.middles))[None]
    return search.run(Cost(problem), mesh, starts, request.tolerance, max_iterations)


def conclude(
    request: Request, problem: Problem, found: Candidate, method: str, interpolation: Interpolation
) -> Optimum:
    model, mesh = problem.model, found.mesh
    last = mesh.used - (interpolation == "constant")
    controls = found.controls[xp.minimum(xp.arange(len(found.controls)), last)]
    values = {
        name: xp.where(request.free[name], value, model.held[name])
        for name, value in control_layout(model).unflatten(controls).items()
    }
    policy = unchecked_policy(mesh.knots, values, interpolation)
    verdict = verify(problem, policy, request.tolerance)
    parts = results(problem, found, policy, verdict, request.tolerance)
    about = {
        "method": method,
        "interpolation": interpolation,
        "axes": tuple(model.axes.items()),
    }
    return assembled(Optimum, parts | about)


@np.errstate(all="ignore")
def results(
    problem: Problem,
    found: Candidate,
    policy: Policy,
    verdict: Verdict,
    tolerance: Array,
    leeway: float = 3.0,
) -> dict[str, Any]:
    """The fields of an `Optimum`. At an optimum the controls' own change does not move the cost,
    so the derivative of the Lagrangian is that of the optimal cost (the envelope theorem).

    `leeway` is the multiple of what counts as feasible that the check of constraints allows.
    """
    mesh, multipliers, model = found.mesh, found.multipliers, unlatched(problem.model)
    path, ends = shares(mesh) * multipliers.path, multipliers.ends
    paths = problem.constraints.size("path")
    adjoined = (ends * verdict.excess[paths:]).sum()
    adjoined += (path * verdict.at_knots).sum() if paths else 0.0
    cost = verdict.cost + adjoined - detached(adjoined) if tracing() else fetch(verdict.cost)
    difference = abs(cost - found.cost) / found.scale
    violated = ~(verdict.excess <= leeway * feasible()).all()
    faults: list[Any] = [(own != Code.OK, own) for own in (found.code, verdict.code)]
    faults += [(violated, Code.INFEASIBLE), (~(difference <= tolerance), Code.COST_MISMATCH)]
    code = first_of(faults, Code.OK)
    states = state_layout(model)

    def signed(value: Any) -> Any:
        return value if sense(model) > 0 else -value

    prices = xp.where(code == Code.INFEASIBLE, np.nan, xp.append(path.sum((0, 1)), ends))
    binding = xp.zeros(mesh.capacity, bool)
    if paths:
        close = (verdict.at_knots > -_TOUCHING) & (multipliers.path > 0).any((0, 1))
        binding = (close | (multipliers.path > 0)).any((1, 2))
    return {
        "cost": signed(cost if tracing() else verdict.cost),
        "status": assembled(Status, {"code": code}),
        "t": mesh.knots,
        "controls": policy.values,
        "states": OrderedDict(states.unflatten(verdict.nodes)),
        "costates": OrderedDict(states.unflatten(signed(fetch(found.costates)))),
        **problem.constraints.reported(model, verdict.excess, prices),
        "decisions": OrderedDict(),
        "history": signed(found.history.costs),
        "residual": found.residual,
        "mesh_error": found.mesh_error,
        "integration_error": difference,
        "_stationarity": Stationarity(
            found.box,
            found.slope,
            found.curvature,
            found.final,
            binding,
            tolerance * found.scale,
            xp.asarray(mesh.period is not None),
        ),
    }
