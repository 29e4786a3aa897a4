"""Diminishing returns: a Hamiltonian whose slope is infinite at a bound."""

import numpy as np
import pytest
from oracle import Oracle

import jaxepi
from jaxepi.control.mesh import first_mesh
from jaxepi.control.objective import Cost
from jaxepi.control.prepare import prepare
from jaxepi.integrate.options import EXPLICIT

SIR = """
infected = ["I"]
flows = ["S -> I: (1 - {effect}) * 0.3 * S * I / 1000", "I -> R: 0.1 * I"]
initial = {{ S = 990, I = 10, R = 0 }}
parameters.q = {q}
controls.u.bounds = [{low}, {high}]
objective = {{ horizon = 120, running = "I + 250 * {price}" }}
"""


@pytest.mark.parametrize(
    "method", ["auto", "sweep", pytest.param("gradient", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("q", [0.5, 0.7, 0.25])
@pytest.mark.slow
def test_a_power_of_the_control_costs_what_the_smooth_problem_in_that_power_does(
    method, q, model_from
):
    steep = model_from(SIR.format(effect="u^q", price="u", q=q, low=0, high=0.6))
    smooth = model_from(SIR.format(effect="u", price="u^(1 / q)", q=q, low=0, high=0.6**q))
    best = jaxepi.optimize(steep, method=method)
    assert best.cost == pytest.approx(float(jaxepi.optimize(smooth).cost), rel=1e-4)
    assert Oracle(steep).cost_of(best) == pytest.approx(float(best.cost), rel=1e-6)


@pytest.mark.slow
def test_a_square_root_at_either_bound(fault, model_from):
    upper = model_from(SIR.format(effect="(1 - u)^q", price="(1 - u)", q=0.5, low=0.4, high=1))
    for model in (fault("square_root_control"), upper):
        assert jaxepi.optimize(model).cost == pytest.approx(9288.49, rel=5e-5)


@pytest.mark.slow
def test_a_square_root_of_a_compartment_that_starts_empty(fault):
    assert jaxepi.optimize(fault("square_root_state")).cost == pytest.approx(5918.05, rel=5e-5)


def test_the_evidence_sees_what_a_control_stuck_on_the_bound_forgoes(fault):
    request, _ = prepare(fault("square_root_control"))
    objective = Cost(request.problem()._replace(solver=EXPLICIT))
    mesh = first_mesh(objective.problem, 512)
    path = objective.follow(mesh, np.zeros((512, 1)), np.array(1e-6))
    gaps = objective.optimality(mesh, path).gaps
    # Wherever a little control would help, as it does at first, the root makes it worth its price.
    assert (gaps.on_mesh[:20] > 0).all()
    assert gaps.on_mesh.sum() == pytest.approx(path.merit - 9288.49, rel=0.5)


@pytest.mark.slow
def test_an_effect_that_is_confined_to_a_short_pulse(model_from):
    model = model_from("""
        initial.x = 0
        equations.x = "u * exp(-((t - 730) / 0.5)^2)"
        controls.u.bounds = [0, 1]
        objective = { horizon = 3650, running = "u^2", terminal = "-x" }
    """)
    # The best control is half the pulse.
    assert jaxepi.optimize(model).cost == pytest.approx(-np.sqrt(np.pi / 2) / 8, rel=2e-4)
