"""R0 under each pair of JAX's transformations, against the same pair on its closed form."""

import itertools

import jax
import numpy as np
import pytest

import jaxepi

TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda p: jax.vmap(f)(p * np.array([[1.0], [1.5], [0.7]])),
    "grad": lambda f: jax.grad(lambda p: (f(p) ** 2).sum()),
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
}
QUICK = {("grad", "vmap")}
PAIRS = [
    pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow)
    for pair in itertools.product(TRANSFORMATIONS, repeat=2)
]
# Crowding makes the disease-free state a nonlinear function of the parameters.
CROWDED = """
    infected = ["E", "I"]
    flows = ["-> S: b", "S ->: S^2", "S -> E: 2 * S * I", "E -> I: k * E", "E ->: E", "I ->: k * I"]
    initial = { S = 1, E = 0, I = 0.1 }
    parameters = { b = 1, k = 1 }
"""


@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_r0_under_a_pair(outer, inner, model_from):
    model = model_from(CROWDED)

    def transformed(function):
        return TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](function))(np.array([3.0, 0.4]))

    found = transformed(lambda p: jaxepi.reproduction_number(model.replace(b=p[0], k=p[1])))
    exact = transformed(lambda p: 2 * p[0] ** 0.5 / (1 + p[1]))
    np.testing.assert_allclose(found, exact, 1e-8, atol=1e-14)  # some entries are truly zero
