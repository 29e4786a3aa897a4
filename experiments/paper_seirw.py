"""Nana-Kyere, Okyere and Ankamah (2020): SEIR with an environmental reservoir."""

import dataclasses

import jax.numpy as jnp
from paper_tools import (
    Results,
    constant_cost,
    output_folder,
    scenario,
    solve_strategies,
    with_values,
)

import jaxepi
from jaxepi.display.table import Table
from jaxepi.drawing.controls import plot_controls
from jaxepi.tables.analysis import theorems

NAME = "seirw"
FIGURES = {"protect_treat": 2, "protect_spray": 3, "treat_spray": 4, "all": 5}


def main(out=None):
    results, model = Results(NAME, out), jaxepi.load(NAME)
    high_contact = with_values(model, scenario(NAME, "high_contact"))
    results.figure("figure_1_flows", jaxepi.plot.flows(model))
    results.table("equilibria", equilibrium_table({"low": model, "high": high_contact}))
    results.table("theorems", theorem_table(model))

    solved = solve_strategies(model, tolerance=1e-8)  # spraying hardly moves the cost
    for label, number in FIGURES.items():
        results.figure(f"figure_{number}_{label}", solved.figure(label, ("E", "I")))
    profiles = plot_controls({"all": solved.optima["all"]})
    for axes in profiles.axes:
        axes.set_ylim(-0.05, 1.05)  # or a v3 of one in a million would fill its panel
    results.figure("figure_6_controls", profiles)
    results.table("strategies", solved.table(("E", "I")))
    results.table("controls", solved.control_table())
    results.table("strategies_high_contact", solve_strategies(high_contact).table(("E", "I")))
    rows = [[level, constant_cost(model, {"v1": level})] for level in (0.9, 0.99, 0.999, 1.0)]
    results.table("constant_protection", Table(("v1", "cost"), rows, {"cost": ".8g"}))
    results.audit(model)


def theorem_table(model):
    def volterra(x, equilibrium):
        # Nothing depends on R, so an equilibrium leaves it out.
        p = model.parameters
        end = {**equilibrium, "R": p["lambda"] * equilibrium["I"] / p["mu"]}
        return sum(x[n] - end[n] - end[n] * jnp.log(x[n] / end[n]) for n in x)

    printed = jaxepi.check_lyapunov(model, volterra)
    printed = dataclasses.replace(printed, name="function of Theorem 4")
    return theorems({**jaxepi.check_theorems(model), printed.name: printed})


def equilibrium_table(models):
    """Both equilibria with their Routh-Hurwitz verdicts, at each end of the range of contact."""
    rows = []
    for contact, model in models.items():
        r0 = float(jaxepi.reproduction_number(model))
        found = [("disease-free", jaxepi.disease_free_equilibrium(model))]
        found += [("endemic", point) for point in jaxepi.endemic_equilibria(model)]
        for kind, point in found:
            hurwitz = all(determinant > 0 for determinant in point.hurwitz)
            sizes = (float(point.state[name]) for name in "SEIW")
            rows.append([contact, r0, kind, *sizes, hurwitz, bool(point.stable)])
    return Table(("contact", "R0", "equilibrium", *"SEIW", "Routh-Hurwitz", "stable"), rows)


if __name__ == "__main__":
    main(output_folder(__doc__))
