"""After any edit to a model or a task, code that was compiled before gives what new code gives."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi

RATE = 1.0
TABLE = np.ones(200)
SETTINGS = types.SimpleNamespace(factor=1.0)


def scaled(value):
    return value * RATE


class Reads(jaxepi.Model):
    """Through a function, a large array, a class attribute and a field that is a closure."""

    closure: object

    extra = [1.0]
    infected = ("I",)

    def flows(self, t, x, u):
        rate = scaled(TABLE[:150].mean()) * self.extra[0] * self.closure()
        return [("S", "I", 0.0 * x["S"] * x["I"]), ("I", None, rate * x["I"])]


class ReadsAnObject(jaxepi.Model):
    infected = ("I",)

    def flows(self, t, x, u):
        return [("S", "I", SETTINGS.factor * x["S"] * x["I"]), ("I", "S", x["I"])]


def test_a_subclass_follows_whatever_it_reads(monkeypatch):
    cell = 1.0
    model = Reads(lambda: cell, initial={"S": 1.0, "I": 1.0})

    def rate():
        return -np.log(jaxepi.simulate(model, times=[1.0])["I"][0])

    assert rate() == pytest.approx(1)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert rate() == pytest.approx(2)
    monkeypatch.setitem(globals(), "RATE", 1.0)
    assert rate() == pytest.approx(1)
    # Each of the rest makes the same program, which is therefore compiled only once.
    TABLE[140] = 151
    assert rate() == pytest.approx(2)
    TABLE[140], Reads.extra[0] = 1, 2.0
    assert rate() == pytest.approx(2)
    Reads.extra[0] = 1.0
    assert rate() == pytest.approx(1)
    cell = 2.0
    assert rate() == pytest.approx(2)


def test_so_does_its_analysis(monkeypatch):
    model = ReadsAnObject(initial={"S": 1.0, "I": 0.0})
    for factor in (2.0, 3.0):
        monkeypatch.setattr(SETTINGS, "factor", factor)
        assert jaxepi.reproduction_number(model) == pytest.approx(factor)


@pytest.mark.slow
def test_a_control_function_follows_its_closure_and_can_be_differentiated_through_it():
    model = jaxepi.load("sir")

    def function(t):
        return level

    for level in (0.1, 0.3, 0.5):
        expected = jaxepi.simulate(model.replace(u=level)).cost
        assert jaxepi.simulate(model, controls={"u": function}).cost == pytest.approx(expected)

    def cost(level):
        return jaxepi.simulate(model, controls={"u": lambda t: level + 0 * t}).cost

    assert jax.jacfwd(cost)(0.3) == pytest.approx(
        float(cost(0.3001) - cost(0.2999)) / 2e-4, rel=1e-5
    )


@pytest.mark.slow
def test_a_subclass_that_closes_over_a_traced_value():
    def final(rate):
        class Local(jaxepi.Model):
            def vector_field(self, t, x, u):
                return {"x": -rate * x["x"]}

        return jaxepi.simulate(Local(initial={"x": 1.0}), times=[1.0])["x"][0]

    assert jax.grad(final)(0.5) == pytest.approx(-np.exp(-0.5), rel=1e-7)


def test_a_task_and_its_checkpoint_follow_the_data_that_it_closes_over(tmp_path):
    model, draws, data = jaxepi.load("sir"), {"beta": [0.2, 0.4]}, np.ones(500)

    def task(member):
        return (member.parameters["beta"] * jnp.asarray(data)).sum()

    first = jaxepi.run_ensemble(model, draws, task, checkpoint=tmp_path)
    data = np.append(np.ones(499), 501)
    np.testing.assert_allclose(jaxepi.run_ensemble(model, draws, task)["value"], 2 * first["value"])
    with pytest.raises(jaxepi.ModelError, match="other equations, task or settings"):
        jaxepi.run_ensemble(model, draws, task, checkpoint=tmp_path)


def test_every_edit_changes_a_checkpoints_fingerprint_and_nothing_else_does(model_from):
    from jaxepi.ensemble.checkpoint import fingerprints

    def fingerprint(literal=0.5, upper=0.9, operator="*", until=20, **options):
        model = model_from(f"""
            strata.g = {[f"g{i}" for i in range(130)]}
            initial.X = {{ over = "g", value = 1 }}
            parameters.k = 1
            equations.X = "-{literal} * k {operator} X + u"
            controls.u = {{ over = "g", bounds = [0, {upper}] }}
            objective = {{ horizon = 1, running = "sum(X)" }}
        """)
        task = jaxepi.Summaries(until=until, points=201, **options)
        return tuple(fingerprints(task, model, {"k": np.ones(2)}).values())

    edits = [{}, {"literal": 0.6}, {"operator": "+"}, {"until": 200}, {"rtol": 1e-7}]
    assert len({fingerprint(**edit) for edit in edits}) == len(edits)
    assert fingerprint() == fingerprint()


@pytest.mark.slow
def test_an_observation_follows_its_closure(model_from):
    model = model_from('flows = ["X -> : k * X"]\ninitial.X = 1\nparameters.k = 0.1')
    times = np.arange(1.0, 9)
    data = pd.DataFrame({"y": np.exp(-0.3 * times)}, times)

    def observe(model, t, x, u):
        return x["X"] ** power

    for power in (1, 3):
        found = jaxepi.fit(model, data, {"y": observe}, ["k"], starts=1, draws=10)
        assert found.estimates["k"] == pytest.approx(0.3 / power, rel=1e-5)
