import jax
import numpy as np
import pytest
from oracle import Oracle
from scipy.optimize import minimize_scalar

import jaxepi


def independent_run(model, best, integrands=()):
    """SciPy's states on a fine grid, with the control beside each."""
    pieces = list(Oracle(model).run(best.t, best.controls, integrands=integrands, points=12))
    controls = np.concatenate([[u(t[0])["u"]] * len(t) for t, _, u in pieces])
    return np.concatenate([y for _, y, _ in pieces]), controls


@pytest.mark.slow
def test_a_budget_gives_one_block_of_lockdown(model_named, reference):
    model = model_named("lockdown_budget")
    best = jaxepi.optimize(model)
    assert best.cost == pytest.approx(reference["lockdown_budget"]["optimal_cost"]["all"], rel=1e-4)
    assert Oracle(model).cost_of(best) == pytest.approx(float(best.cost), rel=1e-6)
    u, lengths = np.asarray(best.controls["u"]), np.diff(best.t)
    assert u @ lengths <= 10 * (1 + 1e-4)
    assert np.abs(np.diff(u)).sum() == pytest.approx(1.0)
    assert ((u > 0) & (u < 0.5)).sum() <= 2
    middle = (u * lengths) @ (best.t[:-1] + lengths / 2) / 10
    oracle = Oracle(model)
    block = minimize_scalar(
        lambda t: oracle.cost([0, t, t + 20, 100], {"u": [0, 0.5, 0]}), bounds=(10, 20)
    )
    assert middle - 10 == pytest.approx(block.x, abs=0.02)
    # The published start comes from Euler steps of 0.1 days, which delay the epidemic by as much.
    assert middle - 10 == pytest.approx(
        reference["lockdown_budget"]["published_lockdown_start"], abs=0.2
    )


@pytest.mark.slow
def test_a_cap_gives_a_boundary_arc_without_chatter(model_named, reference):
    model = model_named("flatten_curve")
    best = jaxepi.optimize(model)
    assert best.cost == pytest.approx(reference["flatten_curve"]["optimal_cost"]["all"], rel=1e-3)
    states, u = independent_run(model, best)
    assert states[:, 1].max() == pytest.approx(0.1, rel=1e-4)
    assert np.abs(np.diff(u)).sum() == pytest.approx(2 * u.max(), rel=0.01)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Every kind of constraint in one model, so that it is compiled once."""
    path = tmp_path_factory.mktemp("models") / "campaign.toml"
    path.write_text("""
        infected = ["I"]
        flows = ["S -> I: beta * S * I", "I -> R: I / 4", "S -> R: u * S"]
        initial = { S = 0.99, I = 0.01, R = 0 }
        parameters = { beta = 0.5, beds = 1, rate = 1, doses = 1, left = 0.01, w = 300 }
        controls = { u = { bounds = [0, 0.2] } }
        objective = { horizon = 60, running = "I + w * u^2" }
        [constraints]
        capacity = { path = "I <= beds" }
        clinics = { path = "u * S <= rate" }
        supply = { total = "u * S <= doses" }
        spared = { final = "S >= left" }
    """)
    return jaxepi.load(path)


@pytest.mark.parametrize(
    ("name", "limit", "value", "w"),
    [
        ("capacity", "beds", 0.05, 300),
        ("clinics", "rate", 0.008, 10),
        ("supply", "doses", 0.1, 10),
        ("spared", "left", 0.3, 300),
    ],
)
@pytest.mark.slow
def test_constraints_hold_and_their_prices_match_finite_differences(
    name, limit, value, w, campaign
):
    # Each weight makes its constraint bind hard, or the differences would drown in the tolerance.
    model = campaign.replace({limit: value}, w=w)
    best = jaxepi.optimize(model)
    doses = dict(model.structure.constraints)["supply"].left
    states, u = independent_run(model, best, [doses])
    reached = {
        "capacity": states[:, 1].max(),
        "clinics": (u * states[:, 0]).max(),
        "supply": states[-1, -1],
        "spared": states[-1, 0],
    }
    assert reached[name] == pytest.approx(value, rel=1e-4)
    for other in set(reached) - {name}:
        bound = {"capacity": 1, "clinics": 1, "supply": 1, "spared": 0.01}[other]
        assert best.slack[other] == pytest.approx(abs(bound - reached[other]), abs=1e-4)
        assert best.shadow_prices[other] == 0
    moved = (model.replace({limit: value * factor}) for factor in (1.02, 0.98))
    above, below = (jaxepi.optimize(other).cost for other in moved)
    assert best.shadow_prices[name] == pytest.approx(
        abs(float(above - below)) / (0.04 * value), rel=0.02
    )


@pytest.mark.slow
def test_the_derivative_of_a_constrained_optimum(campaign):
    model = campaign.replace(beds=0.05)
    slopes = jax.grad(lambda model: jaxepi.optimize(model).cost)(model).parameters
    for name in ("beta", "beds"):
        value = float(model.parameters[name])
        above, below = (
            jaxepi.optimize(model.replace({name: value * f})).cost for f in (1.01, 0.99)
        )
        assert slopes[name] == pytest.approx(float(above - below) / (0.02 * value), rel=0.01)


@pytest.mark.slow
def test_an_infeasible_problem_names_its_constraint(campaign):
    with pytest.raises(jaxepi.SolveError, match=r"appears infeasible.*'spared'") as failure:
        jaxepi.optimize(campaign.replace(left=0.9))
    assert failure.value.result.slack["spared"] < -0.1
    with pytest.raises(jaxepi.ModelError, match=r"'capacity'.*time zero.*0\.01 <= 0\.005"):
        jaxepi.optimize(campaign.replace(beds=0.005))


@pytest.mark.parametrize("method", ["sweep", "gradient", jaxepi.TextbookSweep()])
def test_other_methods_refuse_constraints(method, campaign):
    with pytest.raises(jaxepi.ModelError, match="cannot honour"):
        jaxepi.optimize(campaign, method=method)


@pytest.mark.slow
def test_held_controls_meet_a_cap_between_their_changes(model_named, reference):
    model = model_named("flatten_curve")
    best = jaxepi.optimize(model, hold=7)
    np.testing.assert_allclose(best.t, [*range(0, 100, 7), 100])
    fine = np.concatenate([y for _, y, _ in Oracle(model).run(best.t, best.controls, points=200)])
    assert 0.0999 < fine[:, 1].max() <= 0.1 * (1 + 1e-4)
    assert best.cost > reference["flatten_curve"]["optimal_cost"]["all"]
