"""Ayalew et al. (2023): SVIDR with saturating incidence, awareness and treatment."""

import numpy as np
from paper_tools import Results, only, output_folder, scenario, solve_strategies, with_values

import jaxepi
from jaxepi.display.table import Table
from jaxepi.drawing.controls import plot_controls
from jaxepi.drawing.states import plot_states
from jaxepi.tables.analysis import theorems

NAME = "svidr"
PRINTED_R0 = {"figure_2": 0.0132, "figure_3": 1.1232, "figure_9": None, "below_threshold": None}
# The paper gives neither its other initial states nor its values of sigma and eta.
INITIAL_SHARES = (0.25, 0.5, 1, 1.5)
SIGMA_AND_ETA = ((5, 1), (50, 1), (5000, 1), (5, 2), (5, 10))
RANGES = {
    "beta": np.geomspace(1e-6, 1, 41),
    "sigma": np.geomspace(1, 1e4, 41),
    "phi": np.geomspace(1e-3, 10, 41),
    "psi": np.geomspace(1e-7, 1, 41),
}


def main(out=None):
    results, model = Results(NAME, out), jaxepi.load(NAME)
    scenarios = {name: with_values(model, scenario(NAME, name)) for name in PRINTED_R0}
    results.figure("figure_01_flows", jaxepi.plot.flows(model))
    results.elasticities("table_2_elasticities", model)
    results.table("theorems", theorems(jaxepi.check_theorems(model)))
    thresholds(results, model, scenarios)
    initial_states(results, scenarios)
    reproduction_numbers(results, model, scenarios)
    saturation(results, model)
    control(results, model)
    results.audit(model)
    results.table("printed_sweep", printed_sweep(model))


def thresholds(results, model, scenarios):
    rows = []
    for name, case in {"table_2": model, **scenarios}.items():
        r0, final = jaxepi.reproduction_number(case), jaxepi.simulate(case)["I"][-1]
        rows.append([name, PRINTED_R0.get(name), float(r0), float(final)])
    results.table("scenarios", Table(("scenario", "printed R0", "R0", "final I"), rows))
    for number in (2, 3):
        run = jaxepi.simulate(scenarios[f"figure_{number}"])
        results.figure(f"figure_{number:02}_states", log_infected(run.plot()))


def initial_states(results, scenarios):
    for name in ("figure_2", "below_threshold"):
        case, runs = scenarios[name], {}
        for share in INITIAL_SHARES:
            start = case.replace({key: share * value for key, value in case.initial.items()})
            runs[f"initial state × {share}"] = only(jaxepi.simulate(start), ("S", "V", "I", "R"))
        results.figure(f"figure_04_07_with_{name}", log_infected(plot_states(runs)))


def reproduction_numbers(results, model, scenarios):
    # Under Table 2, no value of beta or sigma brings R0 below 1; under Figure 2's values one does.
    for suffix, case in (("", model), ("_with_figure_2", scenarios["figure_2"])):
        for other in ("sigma", "phi", "psi"):
            values = {name: RANGES[name] for name in ("beta", other)}
            figure = jaxepi.plot.reproduction_number(case, values)
            results.figure(f"figure_08_{other}{suffix}", figure)
        for number, name in ((10, "beta"), (11, "sigma")):
            figure = jaxepi.plot.reproduction_number(case, {name: RANGES[name]})
            results.figure(f"figure_{number}_{name}{suffix}", figure)
    floor = float(jaxepi.reproduction_number(model.replace(beta=0)))
    results.table("least_r0", Table(("R0 of Table 2 at beta = 0",), [[floor]]))
    results.elasticities("figure_09_elasticities", scenarios["figure_9"])


def saturation(results, model):
    runs, rows = {}, []
    for sigma, eta in SIGMA_AND_ETA:
        run = jaxepi.simulate(model.replace(sigma=sigma, eta=eta))
        runs[f"sigma = {sigma}, eta = {eta}"] = only(run, ("S", "I"))
        rows.append([sigma, eta, float(run["S"][-1]), float(run["I"][-1])])
    results.figure("figure_12_13_saturation", log_infected(plot_states(runs)))
    results.table("saturation", Table(("sigma", "eta", "final S", "final I"), rows))


def control(results, model):
    solved = solve_strategies(model)
    shown = {label: only(run, ("S", "I", "D", "R")) for label, run in solved.runs.items()}
    results.figure("figure_14_17_states", log_infected(plot_states(shown)))
    results.figure("figure_18_controls", plot_controls({"both": solved.optima["both"]}))
    results.table("strategies", solved.table(("S", "I", "D", "R")))
    results.table("controls", solved.control_table())


def printed_sweep(model):
    """The paper's optimality system on a mesh fine enough for RK4, which the audit's is not."""
    method = jaxepi.TextbookSweep(
        steps=40_000, costate_equations=printed_adjoints, control_update=printed_controls
    )
    rows = []
    for label, strategy in model.strategies.items():
        found = jaxepi.optimize(model, label, method=method, max_iterations=60, throw=False)
        peaks = " ".join(f"{found.controls[name].max():.3g}" for name in strategy.optimize)
        rows.append([label, float(found.cost), len(found.history) - 1, peaks, found.status.message])
    header = ("strategy", "cost", "iterations", "largest controls", "status")
    return Table(header, rows, {"cost": ".8g"})


def printed_adjoints(model, t, x, u, costates):
    """Equations (39): the exact rows, without S in the xi1 term of I, and with +A2 in D."""
    p, rows = model.parameters, jaxepi.costate_equations(model, t, x, u, costates)
    slope = (1 - u["u1"]) * p["beta"] * p["sigma"] / (p["sigma"] + p["eta"] * x["I"]) ** 2
    rows["I"] += slope * (1 - x["S"]) * costates["S"]
    rows["D"] += 2 * p["A2"]
    return rows


def printed_controls(model, t, x, costates):
    """Equations (42)."""
    p = model.parameters
    incidence = p["beta"] * x["S"] * x["I"] / (p["sigma"] + p["eta"] * x["I"])
    return {
        "u1": incidence * (costates["I"] - costates["S"]) / (2 * p["B1"]),
        "u2": x["D"] * (costates["D"] - costates["R"]) / (2 * p["B2"]),
    }


def log_infected(figure):
    """On a linear axis, the first days' peak makes an endemic level look like zero."""
    for axes in figure.axes:
        if axes.get_title() in ("I", "D"):
            axes.set_yscale("log")
    return figure


if __name__ == "__main__":
    main(output_folder(__doc__))
