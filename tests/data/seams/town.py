"""The town of town.toml as a subclass, with a threshold event too."""

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi import Event

NOBODY = np.zeros(2)
INITIAL = dict(S=[5800, 4000], I=[150, 50], R=NOBODY, V=NOBODY, P=NOBODY, W=0, Dose=400, C=0)


class Town(jaxepi.Model):
    beta: float = 0.4
    gamma: float = 0.2
    k: float = 0.1
    holidays: float = 8.4
    campaign_day: float = 6.3
    closed: float = 0.0
    level: float = 650.0

    infected = ("I", "W")
    controls = {"u": jaxepi.Control(bounds=(0, 0.9))}
    horizon = 20
    events = {
        "campaign": Event(
            at="campaign_day",
            move=[("S", "P", lambda model, t, x: 0.1 * x["S"])],
            set={"gamma": lambda model, t, x: 1.25 * model.gamma},
        ),
        "delivery": Event(
            at=2.5,
            every=5,
            move=[(None, "Dose", 200), ("S + 2 Dose", "V", lambda model, t, x: jnp.full(2, 10))],
            set={"k": lambda model, t, x: 1.1 * model.k},
        ),
        "lockdown": Event(
            when=lambda model, t, x: x["I"].sum() - model.level,
            move=[("I", "R", lambda model, t, x: 0.2 * x["I"])],
            set={"closed": 1},
        ),
    }

    def flows(self, t, x, u):
        contact = (1 - u["u"]) * jnp.where(t >= self.holidays, 0.7, 1) * (1 - 0.8 * self.closed)
        force = contact * self.beta * np.array([1.2, 1]) * (x["I"].sum() + 0.5 * x["W"]) / 10_000
        return [
            ("S", "I + C", force * x["S"]),
            ("I", "R + 3 W", self.gamma * x["I"]),
            ("W", None, 2 * x["W"]),
            ("S + 2 Dose", "V", self.k * x["S"] * x["Dose"] / 10_000),
            ("S[:-1]", "S[1:]", 0.03 * x["S"][:-1]),
        ]

    def running_cost(self, t, x, u):
        return x["I"].sum() + 3000 * u["u"] ** 2


model = Town(initial=INITIAL)
