import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import sympy

import jaxepi
from jaxepi.symbolic.budget import within
from jaxepi.symbolic.convert import _longer_in_factors

PAPERS = ["carriers", "risk_groups", "seirw", "seqiahr", "svidr"]


def value(found, expression, values):
    values = {found.symbols[n]: float(v) for n, v in found.model.parameters.items()} | values
    return float(found.expand(expression).xreplace(values))


@jax.jit
def autodiff(model, x, u, costates):
    H, slope = jax.value_and_grad(lambda u: jaxepi.hamiltonian(model, 3.0, x, u, costates))(u)
    return H, slope, jaxepi.costate_equations(model, 3.0, x, u, costates)


def check_against_autodiff(model):
    found, random = jaxepi.derive(model), np.random.default_rng(0)
    names = (model.compartments, model.controls, model.compartments)
    x, u, costates = ({name: random.uniform(0.2, 0.9) for name in group} for group in names)
    at = {found.symbols[name]: v for name, v in (x | u).items()} | {found.time: 3.0}
    at |= {found.costates[name]: v for name, v in costates.items()}
    H, slope, rows = autodiff(model, x, u, costates)
    assert value(found, found.hamiltonian, at) == pytest.approx(float(H), rel=1e-10)
    for name, row in found.adjoints.items():
        assert value(found, row, at) == pytest.approx(float(rows[name]), rel=1e-10)
    for name, law in found.controls.items():
        assert value(found, found.stationarity[name], at) == pytest.approx(float(slope[name]))
        _, flat, _ = autodiff(model, x, u | {name: value(found, law, at)}, costates)
        assert abs(flat[name]) < 1e-9


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_optimality_systems_equal_autodiff(name):
    check_against_autodiff(jaxepi.load(name))


def test_tables_in_time_and_controls_inside_definitions(model_from):
    check_against_autodiff(
        model_from("""
        equations = { E = "-lambda * E", I = "lambda * E - max(I, 0.1) * step(t - 1)" }
        initial = { E = 1, I = 1 }
        definitions.lambda = "(1 - u) * b * abs(I) / N"
        definitions.N = "E + exp(I) * pi"
        definitions.b = "interpolate(t, 0, 1, 5, 2) * piecewise(t, 1, 2, 3, 4, 5)"
        controls.u.bounds = [0, 1]
        objective = { horizon = 9, running = "I + u^2" }
        """)
    )


@pytest.mark.parametrize("name", [*PAPERS, "imperfect_vaccine"])
def test_R0_equals_the_reference(name, model_named, reference):
    found = jaxepi.derive(model_named(name))
    assert value(found, found.R0, {}) == pytest.approx(reference[name]["R0"], rel=1e-8)


def test_a_host_vector_model_with_logistic_growth(model_from):
    model = model_from("""
        infected = ["I", "Y"]
        flows = ["-> X: r * X * (1 - X / K)", "X -> Y: a * X * I", "Y ->: m * Y",
                 "-> S: 1", "S ->: S", "S -> I: b * S * Y", "I ->: g * I"]
        initial = { S = 1, I = 0.1, X = 3, Y = 0 }
        parameters = { r = 1, K = 10, a = 0.2, b = 0.3, m = 0.5, g = 0.25 }
        """)
    found, numeric = jaxepi.derive(model), jaxepi.next_generation(model)
    assert found.disease_free["X"] == found.symbols["K"]
    assert value(found, found.R0, {}) == pytest.approx(numeric.R0)
    for matrix, expected in ((found.F, numeric.F), (found.V, numeric.V)):
        np.testing.assert_allclose([value(found, entry, {}) for entry in matrix], expected.ravel())


def test_without_time_the_results_are_plain_but_there():
    found = jaxepi.derive(jaxepi.load("seirw"), seconds=0)
    assert found.R0 is None and len(found.adjoints) == 5 and "Adjoint system" in found.latex()


def test_the_time_limit_holds_on_any_thread():
    x = sympy.Symbol("x")

    def endless():
        start = time.thread_time()
        found = within(0.1, lambda: [sympy.expand((x + n) ** 9) for n in itertools.count()])
        return found, time.thread_time() - start

    with ThreadPoolExecutor(1) as pool:
        outcomes = [pool.submit(endless).result(), endless()]
    assert all(found is None and seconds < 2 for found, seconds in outcomes)
    assert within(float("inf"), lambda: (within(1, lambda: 1), 2)) == (1, 2)


def test_factoring_is_skipped_only_where_it_would_not_pay():
    random, (a, b, c, d, e) = np.random.default_rng(0), sympy.symbols("a:e")
    parts = [a, b + c, a - d, 1 - e, a * b + d, c + e, sympy.Integer(2)]
    cases = [1 + sympy.sqrt(2), sympy.exp(a) + b, a * (b + c) - a * b - a * c]
    cases += [sympy.expand((a + b + c) * (d + e + 1))]
    cases += [p * q / r + s * t for p, q, r, s, t in random.choice(parts, (25, 5))]
    for case in cases:
        shortest = min(sympy.count_ops(case), sympy.count_ops(sympy.factor(case)))
        assert not _longer_in_factors(case) or sympy.count_ops(case) == shortest
    assert any(map(_longer_in_factors, cases))


def test_a_late_start_has_the_closed_form_of_its_numerical_r0(model_from):
    model = model_from("""
        infected = ["I"]
        flows = ["S -> I: step(t - 10) * b * S * I / (S + I)", "I -> S: step(t - 10) * g * I"]
        initial = { S = 999, I = 1 }
        parameters = { b = 0.4, g = 0.2 }
    """)
    found = jaxepi.derive(model)
    assert found.symbols["b"] / found.symbols["g"] == found.R0
