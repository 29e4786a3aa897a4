"""Butt et al. (2023): low- and high-risk susceptibles with isolation."""

import numpy as np
from paper_tools import UNCONTROLLED, Results, output_folder, scenario, solve_strategies

import jaxepi
from jaxepi.display.table import Table
from jaxepi.drawing.states import plot_states
from jaxepi.drawing.style import add_legend, line_styles, panels, styled
from jaxepi.studies.curves import uncontrolled_run
from jaxepi.symbolic.verdicts import cost_table
from jaxepi.tables.analysis import theorems

NAME = "risk_groups"
LEVELS = (0, 0.1, 0.3, 0.5, 0.7)
FIRST_FIGURE = {"case1": 7, "case2": 9, "case3": 11, "case4": 13}


def main(out=None):
    results, model = Results(NAME, out), jaxepi.load(NAME)
    results.figure("figure_01_02_flows", jaxepi.plot.flows(model))
    results.elasticities("table_2_elasticities", model)
    results.table("theorems", theorems(jaxepi.check_theorems(model)))
    isolation_levels(results, model.replace(scenario(NAME, "constant_isolation").held))
    cases(results, model)
    results.audit(model)
    generous = jaxepi.audit(scenario(NAME, "sum_in_27c"), cost=True)
    results.table("audit_cost_sum_in_27c", cost_table(generous.costs))


def isolation_levels(results, model):
    rows = []
    for stem, control in (("figure_03_04_asymptomatic", "u2"), ("figure_05_06_symptomatic", "u1")):
        runs = {}
        for level in LEVELS:
            held = model.replace({control: level})
            run = runs[f"{control} = {level}"] = jaxepi.simulate(held)
            rows.append([control, level, float(jaxepi.reproduction_number(held)), burden(run)])
        results.figure(stem, plot_states(runs))
    results.table("isolation_levels", Table(("control", "level", "R0", "integral of A + I"), rows))


def cases(results, model):
    solved, rows = solve_strategies(model), []
    for label, number in FIRST_FIGURE.items():
        strategy, best = model.strategies[label], solved.optima[label]
        sweep = jaxepi.optimize(model, label, method=jaxepi.TextbookSweep())
        results.figure(f"figure_{number:02}_{label}", sweep_figure(sweep, best, strategy.optimize))
        # The sweep starts from zero, with the case's constant control already in force.
        before, _ = uncontrolled_run(model.replace(strategy.set))
        runs = {"before optimisation": before, label: solved.runs[label]}
        results.figure(f"figure_{number + 1:02}_{label}_states", plot_states(runs, order=[label]))
        costs = (float(result.cost) for result in (before, sweep, best))
        rows.append([label, *costs, len(sweep.history) - 1, burden(solved.runs[label])])
    rows.append([UNCONTROLLED, *[None] * 4, burden(solved.runs[UNCONTROLLED])])
    header = ("case", "cost before", "Algorithm 1", "optimum", "iterations", "integral of A + I")
    results.table("cases", Table(header, rows))
    results.table("strategies", solved.table(("A", "I", "H")))
    results.table("controls", solved.control_table())


def sweep_figure(sweep, best, controls):
    """Algorithm 1's controls, and its cost at each iteration above the optimum."""
    styles = line_styles([*controls, "optimum"], list(sweep.controls))
    with styled():
        figure, (left, right) = panels(["controls", "cost"], "time")
        for name in controls:
            left.plot(sweep.t, sweep.controls[name], **styles[name])
        right.plot(sweep.history, color="black", linewidth=1, marker="o", markersize=3)
        right.axhline(best.cost, **styles["optimum"])
        right.set_xlabel("iteration")
        right.locator_params(axis="x", integer=True)
        add_legend(figure, styles)
    return figure


def burden(run):
    return float(np.trapezoid(run["A"] + run["I"], run.t))


if __name__ == "__main__":
    main(output_folder(__doc__))
