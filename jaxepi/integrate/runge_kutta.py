"""diffrax's explicit Runge-Kutta methods with their stages unrolled, and dense output in one form.

Peaks and events are found on a step's polynomial. Every solver's own interpolation is turned into
that polynomial by evaluating it at a few points.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxepi.integrate.linear import matmul
from jaxepi.integrate.steps import Step, Time, Vector, within_step

Stages = Float[Array, "stages n"] | list[Vector]


class StepPolynomial(diffrax.AbstractLocalInterpolation):
    """The dense output of a step, in the form of `within_step`."""

    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    dense: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)

        def within(y0: Array, y1: Array, dense: Array) -> Array:
            return within_step(y0, Step(y1, y1, dense), s).astype(y1.dtype)

        return jax.tree.map(within, self.y0, self.y1, self.dense)


class AbstractPolynomialSolver(diffrax.AbstractAdaptiveSolver):
    """A solver of one ODE whose dense output is a `StepPolynomial`. By default it has no state."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., StepPolynomial]] = StepPolynomial

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> Any:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)


def sample_points(order: int) -> np.ndarray:
    """Return the fractions of a step that fix the dense output of a method of this order.

    With the step's ends they are Chebyshev's points, for a degree one below the order, or three.
    """
    degree = max(order - 1, 3)
    return (1 - np.cos(np.pi * np.arange(1, degree) / degree)) / 2


def dense_through(points: np.ndarray, y0: Any, y1: Any, samples: Any) -> Any:
    """Return the coefficients of the polynomial that passes through a step's ends and samples."""
    s = points[:, None]
    weights = np.linalg.inv(s * (1 - s) * s ** np.arange(len(points)))
    bulges = samples - y0 - s * (y1 - y0)
    return weights @ bulges if isinstance(bulges, np.ndarray) else combine_rows(weights, bulges)


def strictly_lower(rows: Sequence[ArrayLike]) -> np.ndarray:
    matrix = np.zeros((len(rows) + 1, len(rows) + 1))
    for i, row in enumerate(rows):
        matrix[i + 1, : i + 1] = row
    return matrix


def row_of(table: np.ndarray, i: Array | int) -> Any:
    if isinstance(i, int):
        return table[i].tolist()
    return lax.dynamic_index_in_dim(jnp.asarray(table, float), i, keepdims=False)


def combine(weights: Any, stages: Stages) -> Any:
    if isinstance(stages, list):
        return sum(float(w) * stage for w, stage in zip(weights, stages, strict=False) if w)
    return matmul(jnp.asarray(weights, stages.dtype)[None], stages)[0]


def combine_rows(table: np.ndarray, stages: Stages) -> Float[Array, "rows n"]:
    if isinstance(stages, list):
        return jnp.stack([combine(row, stages) for row in table])
    return matmul(jnp.asarray(table, stages.dtype), stages)


def stages_of(
    stage: Callable[[Any, Stages], Vector], count: int, y: Vector, unroll: bool
) -> Stages:
    """Compute each stage from those before it. Unrolled they run faster, but compile slower."""
    if unroll:
        found: list[Vector] = []
        for i in range(count):
            found.append(stage(i, found))
        return found

    def store(i: Array, stages: Array) -> Array:
        return lax.dynamic_update_index_in_dim(stages, stage(i, stages).astype(y.dtype), i, 0)

    return lax.fori_loop(0, count, store, jnp.zeros((count, len(y)), y.dtype))


@functools.cache
def _dense_weights(method: diffrax.AbstractERK) -> np.ndarray:
    """Return the weights of the stages in each coefficient of the method's own dense output."""
    final, points = (
        cast(diffrax.ButcherTableau, method.tableau).b_sol,
        sample_points(method.order(None) or 0),
    )

    def sampled() -> Array:
        ends = {"t0": 0.0, "t1": 1.0, "y0": jnp.zeros(len(final)), "y1": jnp.asarray(final)}
        return jax.vmap(method.interpolation_cls(**ends, k=jnp.eye(len(final))).evaluate)(points)

    def computed() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.jit(sampled)())

    with ThreadPoolExecutor(1) as apart:  # from the caller's trace and mesh, which are its thread's
        samples = apart.submit(computed).result()
    return dense_through(points, 0 * final, final, samples)


class ExplicitRungeKutta(AbstractPolynomialSolver):
    """Takes the steps of one of diffrax's explicit methods, on a flat state.

    The tableau and the dense output are that method's. Its own `step` loops over the stages with
    masks and buffers, which takes three times as long across members, and cannot be differentiated
    both ways. If `unroll` is false the stages are a plain loop, which compiles sooner.
    """

    method: diffrax.AbstractERK
    unroll: bool = eqx.field(static=True, default=True)

    def order(self, terms: Any) -> int | None:
        return self.method.order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, control = cast(diffrax.ButcherTableau, self.method.tableau), terms.contr(t0, t1)
        weights, times = strictly_lower(tableau.a_lower), np.append(tableau.c1, tableau.c)

        def stage(i: Array | int, stages: Stages) -> Vector:
            point = y0 + combine(row_of(weights, i), stages)
            return terms.vf_prod(t0 + (t1 - t0) * row_of(times, i), point, args, control)

        stages = stages_of(stage, len(times), y0, self.unroll)
        y1 = y0 + combine(tableau.b_sol, stages)
        dense = {"y0": y0, "y1": y1, "dense": combine_rows(_dense_weights(self.method), stages)}
        return y1, combine(tableau.b_error, stages), dense, None, diffrax.RESULTS.successful
