"""Rodas5P, a Rosenbrock method for stiff problems, as a diffrax solver."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi.integrate.linear import inverse, solve_with
from jaxepi.integrate.runge_kutta import (
    AbstractPolynomialSolver,
    Stages,
    combine,
    combine_rows,
    row_of,
    stages_of,
    strictly_lower,
)
from jaxepi.integrate.steps import Solve, Vector, finite

# Steinebach (2023), BIT Numerical Mathematics 63, 27.
# fmt: off
GAMMA = 0.21193756319429014
_LATE = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_A = strictly_lower([
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LATE,
    [*_LATE, 1.0],
    [*_LATE, 1.0, 1.0],
])
_WEIGHTS = np.array([*_LATE, 1.0, 1.0, 1.0])
_C = strictly_lower([
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
])
_TIMES = np.array([0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
                   0.4288403609558664, 1.0, 1.0, 1.0])
_DRIFT = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924,
                   1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0])
_DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on


class Rodas5P(AbstractPolynomialSolver):
    """A linearly implicit method of the fifth order, for stiff ordinary differential equations.

    It is a diffrax solver: pass it as `solver=`, to jaxepi or to `diffrax.diffeqsolve`. It is
    L-stable, has an error estimate and dense output, and needs no Newton iteration. Each step
    takes the Jacobian by autodiff and inverts it. For a large model, jaxepi's own functions solve
    the linear systems by preconditioned GMRES instead.
    """

    def order(self, terms: Any) -> int:
        return 5

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        (y, unravel), control = _flattened(y0), terms.contr(t0, t1)
        t0, h = jnp.asarray(t0, float), t1 - t0

        def increment(t: Array, y: Vector) -> Vector:
            return _flattened(terms.vf_prod(t, unravel(y), args, control))[0]

        drift = h * finite(jax.jvp(lambda t: increment(t, y), (t0,), (jnp.ones_like(t0),))[1])
        solve = self._linear_solver(functools.partial(increment, t0), y)

        def stage(i: Array | int, stages: Stages) -> Vector:
            right = increment(t0 + h * row_of(_TIMES, i), y + combine(row_of(_A, i), stages))
            return solve(right + row_of(_DRIFT, i) * drift + combine(row_of(_C, i), stages))

        stages = stages_of(stage, len(_TIMES), y, getattr(self, "unroll", False))
        y1 = unravel(y + combine(_WEIGHTS, stages))
        dense = {"y0": y0, "y1": y1, "dense": jax.vmap(unravel)(combine_rows(_DENSE, stages))}
        return y1, unravel(stages[-1]), dense, None, diffrax.RESULTS.successful

    def _linear_solver(self, increment: Callable[[Vector], Vector], y: Vector) -> Solve:
        """Return a function that solves (I / gamma - J) x = b, for the increment's Jacobian J."""
        matrix = jnp.eye(len(y), dtype=y.dtype) / GAMMA - finite(jax.jacfwd(increment)(y))
        return functools.partial(solve_with, matrix, inverse(matrix))


class TunedRodas5P(Rodas5P):
    """Rodas5P with its stages unrolled for members side by side, or with no Jacobian formed."""

    unroll: bool = eqx.field(static=True)
    matrix_free: Callable[..., Solve] | None = eqx.field(static=True)

    def _linear_solver(self, increment: Callable[[Vector], Vector], y: Vector) -> Solve:
        return (self.matrix_free or super()._linear_solver)(increment, y)


def _flattened(y: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    return (y, lambda same: same) if getattr(y, "ndim", None) == 1 else ravel_pytree(y)
