"""Other values, strategies and meshes must not trace a model again."""

import jax
import numpy as np
import pytest

import jaxepi

TRACES = []


class Counted(jaxepi.Model):
    beta: float = 0.5

    infected = ("I",)
    controls = {"u": jaxepi.Control((0, 0.5)), "v": jaxepi.Control((0, 0.1))}
    strategies = {"both": ("u", "v"), "one": jaxepi.Strategy(("u",), {"beta": 0.7, "I": 0.02})}
    horizon = 30

    def flows(self, t, x, u):
        TRACES.append(None)
        infection = (1 - u["u"]) * self.beta * x["S"] * x["I"]
        return [("S", "I", infection), ("I", "S", (0.2 + u["v"]) * x["I"])]

    def running_cost(self, t, x, u):
        return x["I"] + u["u"] ** 2 + 50 * u["v"] ** 2


@pytest.mark.slow
def test_a_study_traces_the_model_only_in_its_first_round():
    def study(beta, strategy, horizon, tolerance):
        model = Counted(beta=beta, initial={"S": 0.99, "I": beta / 50})
        best = jaxepi.optimize(model, strategy, horizon=horizon, tolerance=tolerance)
        jaxepi.simulate(model, horizon, rtol=tolerance)
        jaxepi.reproduction_number(model)
        return len(TRACES), len(best.t)

    traces, knots = study(0.5, "both", 30, 1e-3)
    assert traces <= 60
    for beta in (np.float64(0.6), jax.numpy.array(0.4)):
        later = study(beta, "one", 45.5, 1e-5)
        assert later[0] == traces and later[1] > knots
