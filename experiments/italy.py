"""Italy's first wave of COVID-19: daily cases, fitted with a transmission rate that changes.

The data are the national series, dpc-covid19-ita-andamento-nazionale.csv, as published by
the Dipartimento della Protezione Civile at github.com/pcm-dpc/COVID-19 (CC BY 4.0).
"""

import argparse
from pathlib import Path

import numpy as np

import jaxepi
from jaxepi.display.table import Table
from jaxepi.drawing.predictions import plot_fit
from jaxepi.drawing.style import COLOURS, panels, render, styled

ROOT = Path(__file__).parents[1]
COLUMN = "nuovi_positivi"
KNOTS = (0, 15, 28, 45, 70, 100, 125)
RATES = [f"b{day}" for day in KNOTS]


def main(path, out):
    model = jaxepi.load(ROOT / "configs" / "italy.toml")
    data = jaxepi.read_data(path, [COLUMN])
    print("\n".join(data.attrs["notes"]))
    observe = {COLUMN: "incidence(gamma * I)"}
    fit = jaxepi.fit(model, data.loc[: model.horizon], observe, [*RATES, "I0"], likelihood="negbin")
    # Reported cases stay below 0.5% of the population, so R is close to beta / gamma.
    gamma = float(model.parameters["gamma"])
    rows = [
        [name, value, *fit.intervals[name], value / gamma if name in RATES else None]
        for name, value in fit.estimates.items()
    ]
    table = Table(["name", "estimate", "low", "high", "R"], rows)
    print(table.text(), f"Dispersion: {fit.noise[COLUMN]:.3g}", *fit.warnings, sep="\n")
    files = {
        "estimates.csv": table.csv(),
        **render("cases", plot_fit(fit.predictions, fit.level, data.attrs["day_zero"])),
        **render("reproduction", plot_reproduction(fit, gamma, data.attrs["day_zero"])),
    }
    out.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (out / name).write_bytes(content)
    return fit


def plot_reproduction(fit, gamma, day_zero):
    low, high = np.array([fit.intervals[name] for name in RATES]).T / gamma
    best = np.array([fit.estimates[name] for name in RATES]) / gamma
    with styled():
        figure, (axes,) = panels(["beta / gamma, with 95% intervals"], f"days since {day_zero}")
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.errorbar(KNOTS, best, [best - low, high - best], color=COLOURS[0], capsize=2)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the national series, as CSV")
    parser.add_argument("out", nargs="?", type=Path, default=ROOT / "results" / "italy")
    arguments = parser.parse_args()
    main(arguments.data, arguments.out)
