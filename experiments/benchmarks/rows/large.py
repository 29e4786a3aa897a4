"""Models of hundreds to a hundred thousand states."""

import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi
from benchmarks import regions
from benchmarks.measure import measure, measure_each
from benchmarks.peers import plain_jax
from benchmarks.results import Line, Row, ratio


def _optimum(source):
    model = jaxepi.load(source)
    return lambda: float(jaxepi.optimize(model).cost)


def beside_plain_jax(quick):
    lines, ratios = [], []
    for count in (2, 20, 100)[: 1 if quick else 3]:
        work = f"optimum, {80 * count:,} states"
        with tempfile.TemporaryDirectory() as folder:
            found = measure(_optimum, {"source": regions.written(folder, count)}, once=quick)
        peer = measure(plain_jax.least_cost, {"regions": count}, once=quick, compiles=False)
        error = found.answer / peer.answer - 1
        pair = (
            Line(work, "jaxepi", found, error, error <= 1e-4, "defaults"),
            Line(work, "plain JAX", peer, None, True, "three starts"),
        )
        lines += pair
        ratios.append(ratio(work, [pair], 1 / 3))
    note = "The error is jaxepi's cost above the script's best."
    return Row("Large optima", note, lines, ratios)


def _task(source, name):
    model = jaxepi.load(source)
    tasks = {
        "run": lambda: jaxepi.simulate(model).cost,
        "gradient": lambda: jax.grad(lambda m: jaxepi.simulate(m).cost)(model).parameters["beta"],
        "R0": lambda: jaxepi.reproduction_number(model),
        "elasticities": lambda: jaxepi.elasticities(model)["beta"],
        "stability": lambda: jaxepi.disease_free_equilibrium(model).eigenvalues[0].real,
    }
    return lambda: float(tasks[name]())


def _exact(source, count):
    model, values = jaxepi.load(source), regions.arrays(count)
    radius = np.prod([np.abs(np.linalg.eigvals(values[name])).max() for name in "CM"])
    above, below = (jaxepi.simulate(model.replace(beta=0.05 + d)).cost for d in (1e-6, -1e-6))
    return {
        "gradient": float(above - below) / 2e-6,
        "R0": 0.25 * radius,
        "elasticities": 1.0,
        "stability": np.linalg.eigvals([[-1 / 3, 0.05 * radius], [1 / 3, -1 / 5]]).max(),
    }


class Ring(jaxepi.Model):
    """SIR in patches on a ring, each of which meets its two neighbours."""

    beta: float = 0.4
    infected = ("I",)

    def flows(self, t, x, u):
        met = 0.8 * x["I"] + 0.1 * (jnp.roll(x["I"], 1) + jnp.roll(x["I"], -1))
        return [("S", "I", self.beta * x["S"] * met), ("I", "R", 0.2 * x["I"])]


def _ring(patches):
    cases = 1e-3 * np.random.default_rng(0).random(patches)
    model = Ring(initial={"S": 1 - cases, "I": cases, "R": 0 * cases})

    def run():
        path = jaxepi.simulate(model, times=np.linspace(0, 200, 51))
        return float(np.abs(sum(np.asarray(x) for x in path.states.values()) - 1).max())

    return run


def in_runs(quick):
    count, names = 20 if quick else 100, ["run", "gradient", "R0", "elasticities", "stability"]
    with tempfile.TemporaryDirectory() as folder:
        source = regions.written(folder, count)
        found = measure_each(_task, [{"source": source, "name": n} for n in names], once=quick)
        exact = _exact(source, count)
    lines = []
    for name, measured in zip(names, found, strict=True):
        error = abs(measured.answer / exact.get(name, measured.answer) - 1)
        runs = f"{measured.wall / found[0].wall:.2g} runs' time"
        lines.append(
            Line(f"{name}, {80 * count:,} states", "jaxepi", measured, error, error < 1e-5, runs)
        )
    ring = measure(_ring, {"patches": 33_334}, once=quick)
    lines.append(
        Line("run, 100,002 states", "jaxepi", ring, ring.answer, ring.answer < 1e-9, "51 times")
    )
    note = "Errors are against finite differences, closed forms, and a conserved total."
    return Row("Large runs and their analysis", note, lines)
