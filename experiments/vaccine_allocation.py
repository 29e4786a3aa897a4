"""Allocate a limited vaccine supply across 16 age groups. All of the data are synthetic.

python experiments/vaccine_allocation.py [FOLDER]
"""

import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxepi
from jaxepi.display.table import Table
from jaxepi.integrate.policy import Policy

ROOT = Path(__file__).parents[1]


def outcome(model, policy):
    """Thousands of doses, and deaths, by group."""
    t = np.linspace(0, model.horizon, 3601)
    path, p = jaxepi.simulate(model, times=t, controls=policy), model.parameters
    rates = path["u"] * path["S"], 1000 * p["fatality"] * p["gamma"] * path["I"]
    return [np.trapezoid(np.asarray(rate), t, axis=0) for rate in rates]


def evenly(model, best):
    """The same supply at one rate for everyone, given in the first month."""

    def policy(rate):
        early = np.asarray(best.t)[: len(best.controls["u"])] < 30
        u = np.broadcast_to(rate * early[:, None], best.controls["u"].shape)
        return Policy(best.t, {"u": u}, best.interpolation)

    supply = float(model.parameters["supply"])
    return policy(brentq(lambda r: outcome(model, policy(r))[0].sum() - supply, 0, 0.05))


def draw(model, best, outcomes):
    labels, size = model.axes["u"][0].labels, np.asarray(model.parameters["N"])
    rows = np.arange(len(labels))
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    when, who, deaths = figure.subplots(1, 3, sharey=True, width_ratios=(1.5, 1, 1))
    u = np.asarray(best.controls["u"])[: len(best.t) - 1]
    mesh = when.pcolormesh(best.t, np.arange(len(labels) + 1) - 0.5, 100 * u.T, cmap="Blues")
    figure.colorbar(mesh, label="% of susceptibles a day")
    when.set(title="Optimal vaccination", xlabel="day", ylabel="age")
    when.set_yticks(rows, labels)
    for k, (name, (doses, died)) in enumerate(outcomes.items()):
        place, colour = rows + 0.28 * (k - 1), ("#999999", "#E69F00", "#0072B2")[k]
        who.barh(place, 100 * doses / size, 0.28, color=colour)
        deaths.barh(place, died, 0.28, color=colour, label=f"{name}: {died.sum():,.0f}")
    who.set(title="Coverage", xlabel="% of the group")
    deaths.set(title="Deaths", xlabel="people")
    deaths.legend(frameon=False, loc="lower right")
    figure.suptitle(model.title)
    return figure


def main(out=ROOT / "results" / "vaccine_allocation"):
    model = jaxepi.load(ROOT / "configs" / "vaccine_allocation.toml")
    start = time.perf_counter()
    best = jaxepi.optimize(model, throw=False)
    print(f"{best.status.message} {len(best.history)} iterations, cost {float(best.cost):.6g},")
    print(f"{time.perf_counter() - start:.0f} s with compiling.")
    print(f"1,000 more doses would save {float(best.shadow_prices['supply']):.3g} of the cost.")
    none = Policy(best.t, {"u": 0 * best.controls["u"]}, best.interpolation)
    policies = {"no vaccine": none, "even": evenly(model, best), "optimal": best.policy}
    outcomes = {name: outcome(model, policy) for name, policy in policies.items()}
    rows = [[name, float(d.sum()), float(died.sum())] for name, (d, died) in outcomes.items()]
    print(Table(("policy", "thousand doses", "deaths"), rows).text())
    Path(out).mkdir(parents=True, exist_ok=True)
    draw(model, best, outcomes).savefig(Path(out, "allocation.png"), dpi=150)
    return 0 if best.converged else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
