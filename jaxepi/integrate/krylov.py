"""The linear solves of an implicit step, for models too large for a dense Jacobian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from jaxepi.integrate.steps import Solve, Time, Vector
from jaxepi.integrate.tableaus import RODAS_GAMMA
from jaxepi.model.layout import Layout


def krylov_solver(
    layout: Layout,
    floor: Vector,
    rtol: Float[Array, ""],
    field: Callable[[Vector], Vector],
    y: Vector,
    h: Time,
) -> Solve:
    """Solves (I / gamma - h J) x = b by GMRES, with J as products from autodiff."""
    size = jax.lax.stop_gradient(jnp.abs(y) + floor)
    slope = jax.linearize(field, y)[1]

    def matrix(v: Vector) -> Vector:
        return v / RODAS_GAMMA - h * slope(v * size) / size

    return lambda b: size * gmres(matrix, b / size, tol=0.01 * rtol, maxiter=10)[0]
