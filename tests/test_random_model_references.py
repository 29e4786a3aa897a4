"""The references of experiments/random_models are right, and its checks can fail."""

import math

import numpy as np
import pytest
from random_models import generate, truth
from random_models.checks import Trial
from scipy.special import lambertw

import jaxepi

SIR = generate.Structure(
    horizon=400.0,
    infected=["I"],
    initial={"S": "N0 * (1 - seed)", "I": "N0 * seed", "R": "0"},
    flows=[("S", "I", "beta * S * I / N0"), ("I", "R", "gamma * I")],
    running="price * gamma * I / N0",
)
VALUES = {"N0": 1e-9, "seed": 1e-6, "beta": 0.6, "gamma": 0.2, "immune": 0.0, "price": 1e9}


def test_the_references_match_the_final_size_of_an_outbreak():
    left = -lambertw(-3 * (1 - 1e-6) * math.exp(-3)).real / 3
    states, cost = truth.run(SIR, VALUES, [400.0])
    assert (states[0, 0] / 1e-9, cost / 1e9) == pytest.approx((left, 1 - left), rel=1e-9)
    slope, _ = truth.log_derivative(SIR, VALUES, "beta")
    assert slope / 1e9 == pytest.approx(3 * left * (1 - left) / (1 - 3 * left), rel=1e-6)
    assert truth.reproduction_number(SIR, VALUES) == pytest.approx(3)


def test_the_reference_resolves_the_narrowest_pulse():
    bell = "exp(-((t - day) / width)**2 / 2) / (width * sqrt(2 * pi))"
    model = generate.Structure(
        horizon=1.0,
        initial={"S": "N0", "R": "0"},
        flows=[("S", "R", f"{bell} * S")],
        pulses=[("day", "width")],
        running="0",
    )
    states, _ = truth.run(model, VALUES | {"day": 0.37, "width": generate.NARROWEST}, [1.0])
    assert states[0, 0] / 1e-9 == pytest.approx(1 / math.e, rel=1e-9)


def test_each_file_holds_the_equations_of_its_reference(model_from):
    for index in range(4):
        trial = Trial(0, index, 1)
        structure, values = trial.structure, trial.values("run", 0)
        model, scope = model_from(structure.toml(values)), truth.equations(structure, values)
        assert {name: float(v) for name, v in model.parameters.items()} == values
        x = dict(zip(structure.initial, values["N0"] * np.arange(1, 10) / 50, strict=False))
        t, u = 0.6 * structure.horizon, dict.fromkeys(structure.controls, 0.3)
        *expected, _ = scope["on_interval"](t, [*u.values()])[0](t, [*x.values()])
        found = model.vector_field(t, x, u)
        np.testing.assert_allclose([found[name] for name in x], expected, rtol=1e-9)


def test_a_false_optimum_a_false_cost_and_a_failure_are_told_apart(monkeypatch):
    trial = Trial(0, 5, 1)
    values = trial.values("optimum", 0)

    def verdict(schedule, misreported=1.0):
        cost = truth.run(trial.structure, values, schedule=schedule, rtol=1e-10)[1]
        return trial.judge_policy(values, schedule, misreported * cost)[0]

    steady = truth.Schedule(np.array([0, trial.structure.horizon]), np.array([[0.25]]))
    best, converged = trial._collocation.solve(values, steady)
    assert converged
    assert (verdict(best), verdict(best, 1.0001), verdict(steady)) == ("right", "wrong", "wrong")

    def fail(*_):
        raise jaxepi.SolveError("no")

    for answer, expected in ((fail, "reported"), (lambda _: np.nan, "wrong"), (None, "crashed")):
        monkeypatch.setattr(jaxepi, "reproduction_number", answer)
        assert [result.verdict for result in trial.results("r0")] == [expected]
