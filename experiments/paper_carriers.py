"""Faniran et al. (2021): Figures 1-12, Table 2, the theorems and the audit."""

import jax.numpy as jnp
import numpy as np
from paper_carriers_prcc import global_sensitivity
from paper_tools import (
    UNCONTROLLED,
    Results,
    constant_cost,
    only,
    output_folder,
    scenario,
    solve_strategies,
    with_values,
)

import jaxepi
from jaxepi.display.table import Table
from jaxepi.drawing.states import plot_states
from jaxepi.drawing.style import add_legend, line_styles, panels, styled
from jaxepi.studies.curves import uncontrolled_run
from jaxepi.studies.wavelet import spectrum

PAPER = "carriers"
SECTIONS = {"first week of year 2": 365 + 3.5, "year 4.5": 4.5 * 365}


def unforced(results):
    run, failure = uncontrolled_run(scenario(PAPER, "unforced"))
    if failure:
        raise jaxepi.SolveError(failure, run)
    for stem, names in {"figure1_S_E": ("S", "E"), "figure2_I_P": ("I", "P")}.items():
        figure = plot_states({UNCONTROLLED: only(run, names)}, order=[UNCONTROLLED])
        if "S" in names:
            figure.axes[0].set_yscale("log")  # S falls by decades on the first day
        results.figure(stem, figure)
    results.figure("figure3_wavelet", jaxepi.plot.wavelet(run, "I"))
    results.figure("figure4_wavelet_sections", sections(spectrum("I", run.t, run["I"])))


def sections(waves):
    """The power by period at the times of `SECTIONS`."""
    styles = line_styles(SECTIONS, list(SECTIONS))
    with styled():
        figure, (axes,) = panels(["wavelet power of I"], "period")
        for label, time in SECTIONS.items():
            at = np.argmin(np.abs(waves.t - time))
            clear = waves.periods <= waves.cone[at]
            axes.loglog(waves.periods, waves.power[:, at], alpha=0.3, **styles[label])
            axes.loglog(waves.periods[clear], waves.power[clear, at], **styles[label])
        axes.set(ylabel="power / variance", ylim=(1e-12, 1))  # below that is rounding error
        add_legend(figure, styles | {"distorted by the ends": {"color": "black", "alpha": 0.3}})
    return figure


def threshold(results, model):
    results.elasticities("table2_elasticities", model)

    ranges = {"psi2": np.geomspace(0.000315, 0.04398, 30), "beta": np.linspace(0.75, 1.5, 30)}
    results.figure("figure9b_R0_surface", jaxepi.plot.reproduction_number(model, ranges))


def stability(results, model):
    """Local stability by the Routh-Hurwitz criterion, and the Lyapunov functions."""
    below, rows = with_values(model, scenario(PAPER, "below_threshold")), []
    for each in (model, below):
        states = [("disease-free", jaxepi.disease_free_equilibrium(each))]
        states += [("endemic", state) for state in jaxepi.endemic_equilibria(each)]
        r0 = float(jaxepi.reproduction_number(each))
        for kind, state in states:
            hurwitz, roots = np.asarray(state.hurwitz), np.asarray(state.eigenvalues)
            verdicts = [bool(state.stable), bool((hurwitz > 0).all()), bool(roots.imag.any())]
            rows.append([r0, kind, float(roots.real.max()), *verdicts])
    header = ("R0", "equilibrium", "largest real part", "stable", "Routh-Hurwitz", "oscillatory")
    results.table("equilibria", Table(header, rows))

    checks = {f"{name}, R0 > 1": check for name, check in jaxepi.check_theorems(model).items()}
    checks["function (42), R0 > 1"] = jaxepi.check_lyapunov(model, printed_goh_volterra(model))
    checks["function (25), R0 < 1"] = jaxepi.check_lyapunov(below, printed_linear(below))
    rows = [[name, check.message] for name, check in checks.items()]
    results.table("theorems", Table(("claim", "result"), rows))


def printed_linear(model):
    """Equation (25), for the disease-free state."""
    p = model.parameters
    s0, clearance = p["lambda_h"] / p["c_m"], p["psi2"] * p["eta"]
    weight = s0 * (p["beta"] + p["alpha"] * clearance / ((1 - p["epsilon"]) * p["tau"]))
    return lambda x, equilibrium: clearance * x["I"] + weight * x["P"]


def printed_goh_volterra(model):
    """Equation (42), with the gamma in its weight b read as eta, as (30) requires."""
    p = model.parameters

    def function(x, star):
        a = p["alpha"] * star["S"] / (p["gamma"] + p["psi1"] + p["tau"])
        b = p["beta"] * star["S"] / (p["psi2"] * p["eta"])
        return sum(
            weight * (x[name] - star[name] - star[name] * jnp.log(x[name] / star[name]))
            for name, weight in {"S": 1, "E": 1, "I": a, "P": b}.items()
        )

    return function


def strategies(results, model, suffix=""):
    solved = solve_strategies(model)
    for number, label in enumerate(model.strategies, start=10):
        figure = solved.figure(label, ["I"])
        for axes in figure.axes:
            # Most of the change is in the first weeks. This linscale leaves no kink at day 10.
            axes.set_xscale("symlog", linthresh=10, linscale=0.9 / np.log(10))
            axes.set(xlim=(0, model.horizon), xlabel="time (logarithmic after 10)")
        results.figure(f"figure{number}_strategy_{label}{suffix}", figure)
    results.table(f"strategies{suffix}", solved.table(["I"]))
    results.table(f"controls{suffix}", solved.control_table())

    # Section 6 says that the controls stay constant, but not at what level.
    rows = []
    for label, strategy in model.strategies.items():
        cost = constant_cost(model, dict.fromkeys(strategy.optimize, 1.0))
        best = float(solved.optima[label].cost)
        rows.append([label, cost, best, cost / best - 1])
    header = ("strategy", "cost at the upper bound", "optimum", "excess")
    results.table(f"constant_controls{suffix}", Table(header, rows, {"excess": ".2%"}))


def adherence(results, model):
    """The abstract expects "average adherence" to distancing to be enough."""
    baseline = constant_cost(model, {})
    costs = {level: constant_cost(model, {"u1": level}) for level in (0.5, 0.9, 0.99, 0.999, 1.0)}
    rows = [[level, cost, 1 - cost / baseline] for level, cost in costs.items()]
    results.table("adherence", Table(("u1", "cost", "saving"), rows, {"saving": ".3%"}))


def main(out=None):
    results, model = Results(PAPER, out), scenario(PAPER, "strategies")
    unforced(results)
    strategies(results, model)
    strategies(results, with_values(model, scenario(PAPER, "table3")), "_table3")
    adherence(results, model)
    threshold(results, model)
    global_sensitivity(results)
    stability(results, model)
    results.audit(model)


if __name__ == "__main__":
    main(output_folder(__doc__))
