"""Runs, gradients and R0 of a random model by SciPy, NumPy and CasADi, with nothing from jaxepi."""

import itertools
import math
import warnings
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint

_REACH = 8  # standard deviations, beyond which a pulse is over
_SWITCHING = {
    "step": lambda x: x >= 0,
    "piecewise": lambda t, before, when, after: before + (after - before) * (t >= when),
}


class UndecidedError(Exception):
    """The reference is not good enough to judge by."""


class Schedule(NamedTuple):
    """Controls that are constant on each interval: a row for each interval of `t`."""

    t: np.ndarray
    u: np.ndarray

    def at(self, t):
        return self.u[np.clip(np.searchsorted(self.t, t, "right") - 1, 0, len(self.u) - 1)]


def _source(model):
    """Python for a structure. Switches are read at `middle`, a time safely between two breaks."""

    def balance(name, flows):
        terms = [f"+ f{i}" for i, (_, target, _) in flows if target == name]
        terms += [f"- f{i}" for i, (source, _, _) in flows if source == name]
        return " ".join(["0", *terms])

    flows, names = list(enumerate(model.flows)), ", ".join(model.initial)
    new = [(i, ("", b, r)) for i, (a, b, r) in flows if a in ("S", "V") and b in model.infected]
    body = [
        f"{names} = x",
        *(f"{name} = {text}" for name, text in model.definitions.items()),
        *(f"f{i} = {rate}" for i, (_, _, rate) in flows),
    ]
    changes = ", ".join(balance(name, flows) for name in model.initial)
    return "\n".join(
        [
            f"start = [{', '.join(model.initial.values())}]",
            f"breaks = [{', '.join(model.breaks)}]",
            f"pulses = [{', '.join(f'({day}, {width})' for day, width in model.pulses)}]",
            "def terminal(x):",
            f"  {names} = x",
            f"  return {model.terminal}",
            "def on_interval(middle, u):",
            f"  t, [{', '.join(model.controls)}] = middle, u",
            *(f"  {name} = {text}" for name, text in model.switches.items()),
            "  def rates(t, x):",
            *(f"    {line}" for line in body),
            f"    return [{changes}, {model.running}]",
            "  def new_infections(t, x):",
            *(f"    {line}" for line in body),
            f"    return [{', '.join(balance(name, new) for name in model.initial)}]",
            "  return rates, new_infections",
        ]
    )


def equations(model, values, library=math):
    """The names that `_source` defines, for numbers, or with `library=casadi` for symbols."""
    scope = {name: getattr(library, name) for name in ("exp", "cos", "sqrt", "pi")}
    if library is math:  # a trial step may pass just below zero
        scope["sqrt"] = lambda x: math.sqrt(max(x, 0.0))
    scope |= _SWITCHING | values
    exec(_source(model), scope)
    return scope


def knots(model, values):
    """The ends of the span, and times close enough that no solver can step over a feature."""
    scope = equations(model, values)
    around = np.arange(-_REACH, _REACH + 1, 2)
    pulses = [day + width * around for day, width in scope["pulses"]]
    every = np.concatenate([[0, model.horizon], scope["breaks"], *pulses])
    return np.unique(np.clip(every, 0, model.horizon))


def run(model, values, times=(), schedule=None, rtol=1e-12):
    """The states at `times`, and the cost, by LSODA from knot to knot."""
    scope, times = equations(model, values), np.asarray(times, float)
    if schedule is None:
        schedule = Schedule(np.array([0, model.horizon]), np.zeros((1, len(model.controls))))
    y = np.array([*scope["start"], 0.0])
    # The infected keep their relative accuracy in any trough, since the next wave depends on it.
    floors = [1e-130 if name in model.infected else 1e-20 for name in model.initial]
    atol = [*(values["N0"] * np.array(floors)), 1e-22 * values["price"] * model.horizon]
    states = np.tile(y[:-1], (len(times), 1))
    for start, end in itertools.pairwise(np.union1d(knots(model, values), schedule.t).tolist()):
        middle, inside = (start + end) / 2, (times > start) & (times <= end)
        rates, _ = scope["on_interval"](middle, schedule.at(middle).tolist())
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                # Time restarts at zero, where the first tiny steps are not lost to rounding.
                path = odeint(
                    lambda y, s, rates=rates, start=start: rates(start + s, y.tolist()[:-1]),
                    y,
                    np.concatenate([[0], times[inside] - start, [end - start]]),
                    rtol=rtol,
                    atol=atol,
                    tcrit=[end - start],
                    h0=0.0 if y[:-1].all() else 1e-70 * (end - start),
                    mxstep=100_000,
                )
            except (ODEintWarning, ArithmeticError) as error:
                raise UndecidedError(f"LSODA failed: {error}") from None
        states[inside], y = path[1:-1, :-1], path[-1]
    if not np.isfinite(y).all():
        raise UndecidedError("LSODA's result is not finite")
    return states, y[-1] + scope["terminal"](y[:-1].tolist())


def log_derivative(model, values, name, step=1e-4):
    """p dJ/dp of the cost, by extrapolated central differences, and an estimate of its error."""

    def difference(h):
        up, down = (run(model, values | {name: values[name] * math.exp(s)})[1] for s in (h, -h))
        return (up - down) / (2 * h)

    fine, coarse = difference(step), difference(2 * step)
    return (4 * fine - coarse) / 3, abs(fine - coarse)


def disease_free_state(model, values):
    """In closed form, for values with no imports or campaign."""
    births = values.get("mu", 0.0)
    immune = 0.0 if births or "omega" in values else values["immune"]
    state = dict.fromkeys(model.initial, 0.0) | {"S": 1 - immune, "R": immune}
    if "V" in state:
        state["V"] = state["S"] * values["nu"] / (values["nu"] + values["theta"] + births)
        state["S"] -= state["V"]
    return [values["N0"] * share for share in state.values()]


def reproduction_number(model, values):
    """The spectral radius of F V^-1 at time zero, with no control."""
    x = ca.SX.sym("x", len(model.initial))
    functions = equations(model, values, ca)["on_interval"](0.0, [0.0] * len(model.controls))
    slopes = [ca.jacobian(ca.vcat(function(0.0, x.elements())), x) for function in functions]
    rows = [list(model.initial).index(name) for name in model.infected]
    found = ca.Function("slopes", [x], slopes)(disease_free_state(model, values))
    whole, new = (matrix.full()[np.ix_(rows, rows)] for matrix in found)
    return np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - whole))).max()
