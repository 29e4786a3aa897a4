"""Nana-Kyere et al. (2022): Figures 1-3, Table 2, the theorems and the audit."""

import numpy as np
from paper_tools import (
    UNCONTROLLED,
    Results,
    constant_cost,
    output_folder,
    scenario,
    solve_strategies,
    with_values,
)

import jaxepi
from jaxepi.display.table import Table

PAPER = "seqiahr"
SHOWN = ("E", "I", "A")
# The control profiles as sections 5.1-5.3 describe them; B's is "at the middle".
DESCRIBED = {"A": {"n1": 1.0, "n2": 1.0}, "B": {"n1": 0.5}, "C": {"n2": 1.0}}


def strategies(results, model):
    solved = solve_strategies(model)
    for number, label in enumerate(model.strategies, start=1):
        results.figure(f"figure{number}_strategy_{label}", solved.figure(label, SHOWN))
    results.table("strategies", solved.table(SHOWN))
    results.table("controls", solved.control_table())

    rows = []
    for label, controls in DESCRIBED.items():
        cost, best = constant_cost(model, controls), float(solved.optima[label].cost)
        rows.append([label, cost, best, cost / best - 1])
    header = ("strategy", "cost as described", "optimum", "excess")
    results.table("described_controls", Table(header, rows, {"excess": ".2%"}))

    run = solved.runs[UNCONTROLLED]
    peaks = [[name, float(run[name].max()), float(run.t[np.argmax(run[name])])] for name in SHOWN]
    results.table("uncontrolled_peaks", Table(("compartment", "peak", "day"), peaks))


def threshold(results, model):
    results.elasticities("table2_elasticities", model)

    branches = jaxepi.bifurcation(model, "beta")
    results.figure("bifurcation", jaxepi.plot.bifurcation(branches))
    r0, printed = float(jaxepi.reproduction_number(model)), printed_threshold(model)
    row = [r0, branches.threshold, printed, branches.a, branches.b, branches.direction]
    header = ("R0", "beta at R0 = 1", "beta by (30)", "a", "b", "direction")
    results.table("bifurcation", Table(header, [row]))


def printed_threshold(model):
    """Equation (30), whose denominator has E's exit rate where I's belongs."""
    p = {name: float(value) for name, value in model.parameters.items()}
    leave_e = p["sigma"] + p["tau"] + p["mu"]
    leave_i, leave_a = p["phi"] + p["gamma_I"] + p["mu"], p["gamma_A"] + p["mu"]
    paths = p["alpha"] * leave_a + (1 - p["alpha"]) * p["eta"] * leave_e
    return leave_e * leave_i * leave_a / (p["sigma"] * paths)


def theorems(results, model):
    below = with_values(model, scenario(PAPER, "below_threshold"))
    checks = {f"{name}, R0 > 1": check for name, check in jaxepi.check_theorems(model).items()}
    checks["Theorem 4's function, R0 > 1"] = jaxepi.check_lyapunov(
        model, lambda x, equilibrium: sum(x.values())
    )
    checks |= {f"{name}, R0 < 1": check for name, check in jaxepi.check_theorems(below).items()}
    rows = [[name, check.message] for name, check in checks.items()]
    results.table("theorems", Table(("claim", "result"), rows))


def main(out=None):
    results, model = Results(PAPER, out), scenario(PAPER, "strategies")
    strategies(results, model)
    threshold(results, model)
    theorems(results, model)
    results.audit(model)


if __name__ == "__main__":
    main(output_folder(__doc__))
