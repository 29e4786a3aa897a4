"""The regions model as a JAX user would solve it by hand: daily controls, RK4 steps of a day in a
scan, reverse mode and SciPy's L-BFGS-B from three starts. It has no error control or evidence."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from benchmarks.regions import DAYS, arrays


def daily_cost(regions):
    jax.config.update("jax_enable_x64", True)
    C, M, h, seeds = arrays(regions).values()
    start = np.stack([np.full_like(seeds, 1e5), 0 * seeds, seeds, 0 * seeds])

    def rates(x, u):
        S, E, I, H = x
        new = 0.05 * S * (1 - u) * (C @ (I / 1e5) @ M.T)
        change = jnp.stack([-new, new - E / 3, E / 3 - I / 5, h[:, None] * I / 5 - H / 8])
        return change, H.sum() + 2e4 * (u**2).sum()

    def day(x, u):
        a, p = rates(x, u)
        b, q = rates(x + a / 2, u)
        c, r = rates(x + b / 2, u)
        d, s = rates(x + c, u)
        return x + (a + 2 * b + 2 * c + d) / 6, (p + 2 * q + 2 * r + s) / 6

    return lambda u: jax.lax.scan(day, start, u.reshape(DAYS, regions))[1].sum()


def least_cost(regions):
    cost, none = jax.jit(jax.value_and_grad(daily_cost(regions))), np.zeros(DAYS * regions)
    unit = float(cost(none)[0]) / len(none)

    def descend(level):
        return minimize(
            lambda u: tuple(np.asarray(part) / unit for part in cost(u)),
            none + level,
            jac=True,
            bounds=[(0, 0.6)] * len(none),
            method="L-BFGS-B",
            options={"ftol": 1e-9},
        ).fun

    return lambda: unit * min(map(descend, (0.0, 0.3, 0.6)))
