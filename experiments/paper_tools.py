"""What the scripts that reproduce the papers share."""

import argparse
import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxepi
from jaxepi.display.series import at_knots
from jaxepi.display.table import Table
from jaxepi.drawing.scales import choose_scale
from jaxepi.drawing.style import add_legend, image, line_styles, panels, styled
from jaxepi.studies.curves import controlled_run, uncontrolled_run
from jaxepi.symbolic.verdicts import claims_table, cost_table

ROOT = Path(__file__).parent.parent
UNCONTROLLED = "uncontrolled"


def output_folder(description=None):
    """The folder given on the command line, if any, for `main(out)`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("out", nargs="?", type=Path, help="instead of results/papers")
    return parser.parse_args().out


def scenario(paper, name):
    """The model in configs/PAPER/NAME.toml."""
    return jaxepi.load(ROOT / "configs" / paper / f"{name}.toml")


def with_values(model, other):
    """The model with another's parameters, which unlike the other needs no new compilation."""
    return model.replace(other.parameters)


class Results:
    """One paper's figures and tables, saved in OUT/NAME; OUT is results/papers by default."""

    def __init__(self, name, out=None):
        self.folder = Path(out or ROOT / "results" / "papers") / name
        self.folder.mkdir(parents=True, exist_ok=True)

    def figure(self, stem, figure):
        (self.folder / f"{stem}.png").write_bytes(image(figure, "png", dpi=150))

    def table(self, stem, table):
        """Save a `Table` as CSV, and print it."""
        (self.folder / f"{stem}.csv").write_bytes(table.csv())
        print(f"\n{self.folder.name}/{stem}\n{table.text()}", flush=True)

    def elasticities(self, stem, model):
        """Save those of R0 that are not zero, as bars and as a table."""
        every = jaxepi.elasticities(model)
        values = {name: float(value) for name, value in every.items() if abs(value) > 1e-12}
        self.figure(stem, jaxepi.plot.elasticities(values))
        self.table(stem, Table(("parameter", "elasticity"), list(values.items())))

    def audit(self, model):
        """Save the verdict on each of the model's claims, and what its printed adjoints cost."""
        report = jaxepi.audit(model, cost=True)
        self.table("audit", claims_table(report.findings))
        self.table("audit_cost", cost_table(report.costs))
        (self.folder / "audit.txt").write_text(report.text() + "\n", encoding="utf-8")


@dataclass(frozen=True)
class Strategies:
    """Optima by strategy, and smooth `runs` under them and under `UNCONTROLLED`."""

    model: jaxepi.Model
    optima: dict[str, jaxepi.Optimum]
    runs: dict[str, jaxepi.Trajectory]

    def table(self, compartments=()):
        """Each run's cost, with the peak and the final size of some compartments."""
        header = ["strategy", "controls", "cost", "saving"]
        header += [f"{kind} {name}" for name in compartments for kind in ("peak", "final")]
        baseline, rows = float(self.runs[UNCONTROLLED].cost), []
        for label, run in self.runs.items():
            free = self.model.strategies[label].optimize if label in self.optima else ()
            cost = float(self.optima.get(label, run).cost)
            series = [np.asarray(run[name]) for name in compartments]
            sizes = [float(size) for values in series for size in (values.max(), values[-1])]
            rows.append([label, " ".join(free), cost, 1 - cost / baseline, *sizes])
        return Table(header, rows, {"cost": ".8g", "saving": ".2%"})

    def control_table(self):
        """How long each optimised control stays within 0.1% of its upper bound, and its mean."""
        rows = []
        for label, best in self.optima.items():
            steps = np.diff(best.t)
            for name in self.model.strategies[label].optimize:
                values = np.asarray(best.controls[name])[: len(steps)]
                low, high = self.model.controls[name].bounds
                full = steps[values >= high - 1e-3 * (high - low)].sum()
                rows.append([label, name, float(full), float(np.average(values, weights=steps))])
        return Table(("strategy", "control", "time at upper bound", "mean"), rows)

    def figure(self, label, compartments):
        """One strategy beside the uncontrolled run, then a panel for its controls."""
        best, free = self.optima[label], self.model.strategies[label].optimize
        shown = {UNCONTROLLED: self.runs[UNCONTROLLED], f"strategy {label}": self.runs[label]}
        styles = line_styles([*shown, *free], [f"strategy {label}", *self.model.controls])
        controls = at_knots(best.controls, best.interpolation)
        joins = "steps-post" if best.interpolation == "constant" else "default"
        with styled():
            figure, grid = panels([*compartments, "controls"], "time")
            for name, axes in zip(compartments, grid, strict=False):
                for key, run in shown.items():
                    axes.plot(run.t, run[name], **styles[key])
                choose_scale(axes, [np.asarray(run[name]) for run in shown.values()])
            for name in free:
                grid[-1].plot(best.t, controls[name], drawstyle=joins, **styles[name])
                grid[-1].update_datalim([(0, bound) for bound in self.model.controls[name].bounds])
            add_legend(figure, styles)
        return figure


def solve_strategies(model, labels=None, tolerance=None):
    """Optimise the named strategies, or all of them. Any failure is raised."""
    optima, runs = {}, {UNCONTROLLED: _complete(*uncontrolled_run(model))}
    for label in labels or model.strategies:
        optima[label] = jaxepi.optimize(model, label, tolerance=tolerance)
        changed = model.replace(model.strategies[label].set)
        runs[label] = _complete(*controlled_run(changed, optima[label].policy))
    return Strategies(model, optima, runs)


def constant_cost(model, controls):
    """The cost of holding some controls at constant values."""
    return float(_complete(*uncontrolled_run(model.replace(controls))).cost)


def only(run, compartments):
    """A trajectory with just these compartments, for `plot_states`."""
    return dataclasses.replace(run, states={name: run[name] for name in compartments})


def _complete(run, failure):
    if failure:
        raise jaxepi.SolveError(failure, run)
    return run
