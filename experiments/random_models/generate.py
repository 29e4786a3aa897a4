"""Seeded random compartmental models. Nothing here uses jaxepi.

A `Structure` has the equations, whose numbers are parameters, so that many sets of values
share one compilation. Its expressions are valid both in a model file and in Python.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

NARROWEST = 1 / 5000  # of the horizon: the narrowest feature in time that jaxepi must resolve


class Control(NamedTuple):
    upper: float
    power: float  # its effect is u^power


@dataclass
class Structure:
    horizon: float
    features: list[str] = field(default_factory=list)
    infected: list[str] = field(default_factory=list)
    initial: dict[str, str] = field(default_factory=dict)
    flows: list[tuple[str, str, str]] = field(default_factory=list)  # "" is outside
    switches: dict[str, str] = field(default_factory=dict)  # constant between two `breaks`
    definitions: dict[str, str] = field(default_factory=dict)  # each may use earlier ones
    breaks: list[str] = field(default_factory=list)  # times at which a rate jumps or bends
    pulses: list[tuple[str, str]] = field(default_factory=list)  # a Gaussian's centre and sd
    controls: dict[str, Control] = field(default_factory=dict)
    running: str = ""
    terminal: str = "0"
    # Each is called with the generator, and the values drawn before it.
    parameters: dict[str, Callable] = field(default_factory=dict)

    def values(self, rng, generations):
        """One set of values, with a horizon of between so many infectious periods."""
        drawn = SimpleNamespace(gamma=_log_uniform(rng, *generations) / self.horizon)
        for name, draw in self.parameters.items():
            setattr(drawn, name, float(draw(rng, drawn)))
        return {name: float(f"{value:.6g}") for name, value in vars(drawn).items()}

    def toml(self, values):
        def table(name, entries):
            return [f"\n[{name}]", *(f"{key} = {json.dumps(v)}" for key, v in entries.items())]

        costs = {"horizon": self.horizon, "running": self.running, "terminal": self.terminal}
        lines = [
            f"title = {json.dumps(', '.join(self.features))}",
            f"infected = {json.dumps(self.infected)}",
            "flows = [",
            *(f'  "{f"{a} -> {b}".strip()}: {rate}",' for a, b, rate in self.flows),
            "]",
            *table("initial", self.initial),
            *table("parameters", values),
            *table("definitions", self.switches | self.definitions),
            *table("controls", {f"{n}.bounds": [0, c.upper] for n, c in self.controls.items()}),
            *table("objective", costs),
        ]
        return "\n".join(lines) + "\n"


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _between(low, high, unit=1.0):
    return lambda rng, _: unit * rng.uniform(low, high)


def _decades(low, high, unit=1.0):
    return lambda rng, _: unit * _log_uniform(rng, low, high)


def _rate(low, high):
    """In units of the rate of recovery."""
    return lambda rng, drawn: drawn.gamma * _log_uniform(rng, low, high)


class _Builder:
    def __init__(self, rng):
        self.rng = rng
        self.model = Structure(horizon=float(rng.choice([1, 120, 3650])))

    def has(self, feature, chance):
        if found := self.rng.random() < chance:
            self.model.features.append(feature)
        return found

    def one_of(self, *options):
        self.model.features.append(chosen := str(self.rng.choice(options)))
        return chosen

    def flow(self, source, target, rate, **parameters):
        for name in filter(None, (source, target)):
            self.model.initial.setdefault(name, "0")
        self.model.flows.append((source, target, rate))
        self.model.parameters |= parameters

    def pulse(self, name, shape):
        """A short event whose integral over time is 1."""
        model, day, width = self.model, f"{name}_day", f"{name}_width"
        model.parameters[day] = _between(0.1, 0.7, model.horizon)
        model.parameters[width] = _decades(NARROWEST, 0.01, model.horizon)
        if shape == "window":
            model.switches[name] = f"(step(t - {day}) - step(t - {day} - {width})) / {width}"
            model.breaks += [day, f"{day} + {width}"]
        else:
            bell = f"exp(-((t - {day}) / {width})**2 / 2)"
            model.definitions[name] = f"{bell} / ({width} * sqrt(2 * pi))"
            model.pulses.append((day, width))
        return name

    def control(self, name):
        """Adds a control, and gives its effect."""
        effect = str(self.rng.choice(["{}", "{}", "sqrt({})", "{}**0.7"]))
        power = {"{}": 1.0, "sqrt({})": 0.5, "{}**0.7": 0.7}[effect]
        self.model.controls[name] = Control(float(self.rng.choice([0.5, 0.9])), power)
        self.model.features.append(effect.format(name))
        return effect.format(name)

    def population(self):
        self.model.parameters |= {"N0": _decades(1e-9, 1e9), "immune": _between(0, 0.3)}
        self.model.initial |= {"S": "N0 * (1 - immune)", "I": "0", "R": "N0 * immune"}
        if from_zero := self.has("starts at zero", 0.25):
            self.model.features.append("imports")
        else:
            self.model.parameters["seed"] = _decades(1e-9, 0.05)
            self.model.initial["S"] += " * (1 - seed)"
            self.model.initial["I"] = "N0 * (1 - immune) * seed"
        if from_zero or self.has("imports", 0.2):
            shape = self.one_of("steady import", "window import", "bell import").split()[0]
            timing = "gamma" if shape == "steady" else self.pulse("arrival", shape)
            self.flow("", "I", f"imported * N0 * {timing}", imported=_decades(1e-9, 1e-3))

    def course_of_infection(self):
        """Gives the compartment that the newly infected enter, and how infectious all are."""
        entry, infectious = "I", "I"
        self.flow("I", "R", "gamma * I")
        if self.has("latent", 0.5):
            entry = "E"
            speed = _rate(1e2, 1e6) if self.has("stiff latent", 0.3) else _rate(0.3, 5)
            self.flow("E", "I", "sigma * E", sigma=speed)
            if self.has("asymptomatic", 0.4):
                self.flow("E", "A", "silent * sigma * E", silent=_between(0.1, 2))
                self.flow("A", "R", "gamma_A * A", gamma_A=_rate(0.5, 2))
                infectious += " + A / 2"
        if self.has("stiff exchange", 0.25):
            self.flow("I", "Q", "exchange * I", exchange=_rate(1e2, 1e6))
            self.flow("Q", "I", "back * exchange * Q", back=_decades(0.5, 5))
        if self.has("reservoir", 0.2):
            self.flow("", "W", "shed * decay * I", shed=_decades(1e-6, 1e6), decay=_rate(0.3, 30))
            self.flow("W", "", "decay * W")
            infectious += " + W / shed / 2"
        self.model.infected = [name for name in self.model.initial if name not in ("S", "R")]
        return entry, infectious

    def contact_rate(self):
        model, factors = self.model, ["beta"]
        model.parameters["beta"] = _rate(0.7, 8)
        if self.has("seasonal", 0.35):
            factors.append("(1 + amplitude * cos(2 * pi * t / period + phase))")
            period = _decades(0.05, 1, model.horizon)
            model.parameters |= {"amplitude": _between(0.05, 0.9), "period": period}
            model.parameters["phase"] = _between(0.1, 6)
        if self.has("step", 0.3):
            model.switches["stepped"] = "piecewise(t, 1, step_day, after)"
            model.parameters["step_day"] = _between(0.05, 0.9, model.horizon)
            model.parameters["after"] = _decades(0.1, 2)
            model.breaks.append("step_day")
            factors.append("stepped")
        if self.has("gathering", 0.2):
            timing = self.pulse("gathering", self.rng.choice(["window", "bell"]))
            model.parameters["crowd"] = _decades(0.1, 1)
            factors.append(f"(1 + crowd / gamma * {timing})")
        return " * ".join(factors)

    def transmission(self, entry, infectious, distancing):
        model, leaky = self.model, self.has("leaky vaccine", 0.3)
        if leaky:
            self.flow("S", "V", "nu * S", nu=_rate(0.01, 0.3))
            self.flow("V", "S", "theta * V", theta=_rate(0.01, 0.3))
        incidence = self.one_of("mass action", "frequency", "saturating")
        people = " + ".join(name for name in model.initial if name != "W")
        crowding = {"mass action": "N0", "frequency": people, "saturating": "N0 + alpha * I"}
        if incidence == "saturating":
            model.parameters["alpha"] = _decades(1, 1000)
        force = f"{self.contact_rate()} * ({infectious}) / ({crowding[incidence]})"
        model.definitions["force"] = f"(1 - {distancing}) * {force}" if distancing else force
        self.flow("S", entry, "force * S")
        if leaky:
            self.flow("V", entry, "leak * force * V", leak=_between(0.05, 0.6))

    def turnover(self):
        if self.has("waning", 0.4):
            self.flow("R", "S", "omega * R", omega=_rate(1e-3, 0.3))
        if self.has("births", 0.4):
            self.flow("", "S", "mu * N0", mu=_rate(1e-3, 0.1))
            for name in [name for name in self.model.initial if name != "W"]:
                self.flow(name, "", f"mu * {name}")
        if self.has("fatal", 0.25):
            self.flow("I", "", "delta * I", delta=_rate(0.01, 0.5))
        if self.has("campaign", 0.3):
            timing = self.pulse("campaign", self.rng.choice(["window", "bell"]))
            self.flow("S", "R", f"coverage * {timing} * S", coverage=_decades(0.1, 2))

    def objective(self):
        model = self.model
        burdens = {
            "prevalence": "I / N0",
            "incidence": "force * S / gamma / N0",
            "overload": "I / N0 + 20 * (I / N0)**2",
            "exponential burden": "exp(3 * I / N0) - 1",
        }
        if "starts at zero" not in model.features:
            burdens["root burden"] = "sqrt(I / N0) / 3"
        terms = [burdens[self.one_of(*burdens)]]
        for u in model.controls:
            prices = {
                "quadratic": f"{u}**2",
                "linear": u,
                "exponential": f"(exp(2 * {u}) - 1 - 2 * {u})",
                "per head": f"({u} * S / N0 + {u}**2 / 4)",
            }
            terms.append(f"weight_{u} * {prices[self.one_of(*prices)]}")
            model.parameters[f"weight_{u}"] = _decades(1e-3, 0.5)
        if len(model.controls) > 1 and self.has("cross term", 0.5):
            terms.append(f"cross * {' * '.join(model.controls)}")
            model.parameters["cross"] = _decades(1e-4, 0.03)
        model.running = f"price * ({' + '.join(terms)})"
        model.parameters["price"] = _decades(1e-9, 1e9)
        if self.has("discounted", 0.2):
            model.running += " * exp(-discount * t)"
            model.parameters["discount"] = _decades(0.1, 3, 1 / model.horizon)
        if self.has("terminal", 0.35):
            left = self.rng.choice(["I / N0", "(1 - S / N0)**2"])
            model.terminal = f"price * last / gamma * {left}"
            model.parameters["last"] = _decades(0.1, 10)


def structure(rng):
    build = _Builder(rng)
    levers = rng.choice(["distance", "treat", "vaccinate"], rng.integers(1, 3), replace=False)
    effects = {str(name): build.control(str(name)) for name in levers}
    build.population()
    entry, infectious = build.course_of_infection()
    build.transmission(entry, infectious, effects.get("distance"))
    build.turnover()
    if "treat" in effects:
        build.flow("I", "R", f"cure * {effects['treat']} * I", cure=_rate(0.3, 5))
    if "vaccinate" in effects:
        build.flow("S", "R", f"doses * {effects['vaccinate']} * S", doses=_rate(0.05, 1))
    build.objective()
    return build.model


def generator(*key):
    """Random numbers that depend on nothing but the key, so that any case can be drawn alone."""
    return np.random.default_rng(list(key))
