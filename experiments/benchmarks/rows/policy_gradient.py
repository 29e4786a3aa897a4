"""The gradient of a batch's mean cost in the weights of a neural policy, beside plain diffrax."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxepi
from benchmarks.measure import measure
from benchmarks.results import Line, Row, ratio

_RTOL, _HORIZON, _MEMBERS, _ERROR = 1e-6, 100.0, 256, 1e-4
_WORK = f"the gradient of {_MEMBERS} runs under a neural policy"
_NOTE = (
    f"Both sides have an rtol of {_RTOL:g}. The error is that of the gradient, relative to its "
    "length, against plain diffrax at 1e-10."
)


def _control(net, t, S, I):
    return 0.8 * jax.nn.sigmoid(net(jnp.stack([t / 50 - 1, 2 * S - 1, 10 * I - 0.5])))


class _Controlled(jaxepi.Model):
    net: eqx.nn.MLP
    beta: float
    gamma: float
    infected = ("I",)
    horizon = _HORIZON

    def flows(self, t, x, u):
        open_share = 1 - _control(self.net, t, x["S"], x["I"])
        return [
            ("S", "I", self.beta * open_share * x["S"] * x["I"]),
            ("I", None, self.gamma * x["I"]),
        ]

    def running_cost(self, t, x, u):
        return x["I"] + 20 * x["I"] ** 2 + 2 * _control(self.net, t, x["S"], x["I"]) ** 2


def _by_jaxepi(net, beta, gamma, rtol):
    model = _Controlled(net, beta, gamma, initial={"S": 0.99, "I": 0.01})
    return jaxepi.simulate(model, rtol=rtol).cost


def _by_diffrax(net, beta, gamma, rtol):
    def field(t, y, _):
        S, I, _ = y
        u = _control(net, t, S, I)
        new = beta * (1 - u) * S * I
        return jnp.stack([-new, new - gamma * I, I + 20 * I**2 + 2 * u**2])

    start, steps = jnp.array([0.99, 0.01, 0.0]), diffrax.PIDController(rtol, 1e-3 * rtol)
    problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0, _HORIZON, 1.0, start
    return diffrax.diffeqsolve(*problem, stepsize_controller=steps, max_steps=512).ys[-1, 2]


def gradient(cost, rtol=_RTOL):
    net, random = (
        eqx.nn.MLP(3, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0)),
        np.random.default_rng(0),
    )
    members = random.uniform(0.2, 0.4, _MEMBERS), random.uniform(0.08, 0.12, _MEMBERS)

    @eqx.filter_jit
    def flat(net):
        mean = eqx.filter_grad(
            lambda net: jax.vmap(lambda *p: cost(net, *p, rtol))(*members).mean()
        )
        return ravel_pytree(mean(net))[0]

    return lambda: np.asarray(flat(net))


def beside_diffrax(quick):
    exact, lines = gradient(_by_diffrax, 1e-10)(), []
    for side, cost in (("jaxepi", _by_jaxepi), ("plain diffrax", _by_diffrax)):
        found = measure(gradient, {"cost": cost}, once=quick)
        error = np.linalg.norm(found.answer - exact) / np.linalg.norm(exact)
        lines.append(Line(_WORK, side, found, error, error <= _ERROR, f"rtol {_RTOL:g}"))
    return Row(_WORK, _NOTE, lines, [ratio(_WORK, [tuple(lines)], 1 / 1.3)])
