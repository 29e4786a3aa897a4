"""A file model in plain Python and SciPy, to check jaxepi's numbers without any of its numerics."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

from jaxepi.expressions.tree import Apply, Name, Number, Time


def _piecewise(t, value, *changes):
    later = [v for start, v in zip(changes[::2], changes[1::2], strict=True) if t >= start]
    return later[-1] if later else value


FUNCTIONS = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "/": lambda a, b: a / b,
    "^": lambda a, b: a**b,
    "neg": lambda a: -a,
    "min": min,
    "max": max,
    "abs": abs,
    "step": lambda x: float(x >= 0),
    "piecewise": _piecewise,
    "interpolate": lambda t, *points: np.interp(t, points[::2], points[1::2]),
} | {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}


def evaluate(expression, t, values, functions=FUNCTIONS):
    match expression:
        case None:
            return 0.0
        case Number(value):
            return value
        case Name(name):
            return values[name]
        case Time():
            return t
        case Apply(function, arguments):
            return functions[function](*(evaluate(a, t, values, functions) for a in arguments))


class Oracle:
    def __init__(self, model, functions=FUNCTIONS):
        self.structure = model.structure
        self.names = model.compartments
        self.functions = functions
        self.constants = {k: float(v) for k, v in (model.parameters | model.held).items()}
        self.start = [float(v) for v in model.initial_state().values()]

    def scope(self, t, x, u):
        """A function that evaluates expressions at this time, state and control."""
        values = self.constants | dict(zip(self.names, x, strict=False)) | u
        for name, definition in self.structure.definitions:
            values[name] = evaluate(definition, t, values, self.functions)
        return lambda expression: evaluate(expression, t, values, self.functions)

    def rates(self, t, x, u, integrands=()):
        """The rate of each compartment, then the running cost, then further integrands."""
        value = self.scope(t, x, u)
        change = dict.fromkeys(self.names, 0.0)
        change |= {name: value(equation) for name, equation in self.structure.equations}
        for flow in self.structure.flows:
            rate = value(flow.rate)
            for end in flow.sources:
                change[end.name] -= value(end.count) * rate
            for end in flow.targets:
                change[end.name] += value(end.count) * rate
        return [*change.values(), value(self.structure.running), *map(value, integrands)]

    def run(self, times, controls=None, linear=False, integrands=(), points=2):
        """Integrate from knot to knot. Yields (times, states and integrals, controls) for each."""
        controls = {name: np.asarray(values) for name, values in (controls or {}).items()}
        y = [*self.start, 0.0, *(0.0 for _ in integrands)]
        for k, span in enumerate(itertools.pairwise(np.asarray(times, float))):

            def u(t, k=k, span=span):
                if linear:
                    return {n: float(np.interp(t, span, v[k : k + 2])) for n, v in controls.items()}
                return {name: float(values[k]) for name, values in controls.items()}

            def field(t, y, u=u):
                return self.rates(t, np.asarray(y).tolist(), u(t), integrands)

            slopes = approx_fprime(y, lambda y, t=span[0]: field(t, y), 1e-7 * (np.abs(y) + 1))
            stiff = np.abs(np.linalg.eigvals(slopes)).max() * (span[1] - span[0]) > 20
            solution = solve_ivp(
                field,
                span,
                y,
                method="Radau" if stiff else "DOP853",
                t_eval=np.linspace(*span, points),
                rtol=1e-9 if stiff else 1e-11,
                atol=1e-15,
            )
            assert solution.success, solution.message
            y = solution.y[:, -1]
            yield solution.t, solution.y.T, u

    def cost(self, times, controls=None, linear=False):
        *_, (t, y, _) = self.run(times, controls, linear)
        return y[-1][len(self.names)] + self.scope(t[-1], y[-1], {})(self.structure.terminal)

    def cost_of(self, best):
        return self.cost(best.t, best.controls, best.interpolation == "linear")
