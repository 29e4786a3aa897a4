import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi


class SIR(jaxepi.Model):
    beta: float
    gamma: float = 0.1

    infected = ("I",)
    controls = {"u": jaxepi.Control((0, 0.6))}
    horizon = 120
    traces = []

    def contact(self, x):
        return self.beta

    def flows(self, t, x, u):
        self.traces.append(None)
        infection = (1 - u["u"]) * self.contact(x) * x["S"] * x["I"] / sum(x.values())
        return [("S", "I", infection), ("I", "R", self.gamma * x["I"])]

    def running_cost(self, t, x, u):
        return x["I"] + 100 * u["u"] ** 2


class Neural(SIR):
    network: eqx.nn.MLP = eqx.field(kw_only=True)

    def contact(self, x):
        return self.beta * jnp.exp(self.network(x["I"] / 1000))


START = {"S": 990, "I": 10, "R": 0}


def test_a_subclass_agrees_with_the_file_and_new_values_do_not_recompile():
    path = jaxepi.simulate(SIR(0.3, initial=START))
    assert list(path.states) == ["S", "I", "R"]
    np.testing.assert_allclose(path["I"], jaxepi.simulate(jaxepi.load("sir"))["I"], rtol=1e-8)
    traced = len(SIR.traces)
    jaxepi.simulate(SIR(1, np.float64(0.2), initial=START).replace(I=3, u=0.2), until=7, rtol=1e-6)
    assert len(SIR.traces) == traced


@pytest.mark.slow
def test_a_neural_term_has_a_gradient():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    model = Neural(0.3, initial=START, network=network)
    gradient = eqx.filter_grad(lambda model: jaxepi.simulate(model).cost)(model)
    # The last bias multiplies beta by its exponential.
    assert gradient.network.layers[-1].bias[0] == pytest.approx(
        0.3 * float(gradient.beta), rel=1e-10
    )
    assert gradient.beta > 0


def test_order_survives_flattening_and_derived_initial_values_follow_parameters():
    model = jax.tree.map(lambda leaf: 2 * leaf, jaxepi.load("seir"))
    assert list(model.parameters)[:3] == ["N0", "I0", "beta"]
    assert model.initial_state() == {"S": 19960, "E": 0, "I": 40, "R": 0}
    assert model.replace(I=7).replace(I0=1).initial_state() == {"S": 19999, "E": 0, "I": 7, "R": 0}


def test_mistakes_in_a_subclass_are_named():
    class Annotated(jaxepi.Model):
        horizon: float = 10

    class Misspelt(SIR):
        def flows(self, t, x, u):
            return [("S", "II", 1.0)]

    class Incomplete(SIR):
        def vector_field(self, t, x, u):
            return {"S": 0.0}

    with pytest.raises(jaxepi.ModelError, match="without a type annotation"):
        Annotated(initial=START)
    with pytest.raises(jaxepi.ModelError, match="Did you mean 'I'"):
        jaxepi.simulate(Misspelt(0.3, initial=START))
    with pytest.raises(jaxepi.ModelError, match="one entry for each of S, I, R"):
        jaxepi.simulate(Incomplete(0.3, initial=START))
