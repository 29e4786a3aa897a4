"""The optima of several strategies as JSON, as tables, as text and as CSV."""

import textwrap

import numpy as np

from jaxepi.control.optimum import Optimum
from jaxepi.display.series import at_knots, series_csv
from jaxepi.display.table import Cell, Exhibit, Table
from jaxepi.model.overview import assignments
from jaxepi.model.spec import Strategy
from jaxepi.strata import flat
from jaxepi.studies.file_names import curve_files, strategy_files
from jaxepi.studies.optimization import Optimization
from jaxepi.tables import arcs, policies

_SUMMARY = ("strategy", "controls", "cost", "saving", "converged", "residual", "iterations")
_FORMATS = {"cost": ".8g", "saving": ".2%", "residual": ".1e"}


def results(found: Optimization) -> dict[str, object]:
    return {
        "held": found.spec.held,
        "cost_uncontrolled": found.uncontrolled.cost,
        "strategies": {
            name: _describe(best, found.strategies[name]) | _answers(found, name)
            for name, best in found.optima.items()
        },
        "comparison": found.comparison,
    }


def _answers(found: Optimization, name: str) -> dict[str, object]:
    robust, curve = found.questions.robust, found.trade_offs.get(name)
    return {
        "constraints": policies.constraint_results(found.spec.structure, found.optima[name]),
        "hold": found.holding[name].results() if name in found.holding else None,
        "robust": policies.robust_results(found.robust[name], robust) if robust else None,
        "trade_off": None if curve is None else policies.trade_off_results(curve),
    }


def summary_table(found: Optimization) -> Table:
    reference = float(found.uncontrolled.cost)
    rows: list[list[Cell]] = [[found.baseline, None, reference, None, None, None, None]]
    for name, best in found.optima.items():
        cost, controls = (
            float(best.cost),
            " ".join([*found.strategies[name].optimize, *best.decisions]),
        )
        evidence = [bool(best.converged), float(best.residual), len(best.history)]
        rows.append([name, controls, cost, found.saving(name), *evidence])
    return Table(_SUMMARY, rows, _FORMATS)


def exhibits(found: Optimization) -> dict[str, Exhibit]:
    """The tables that follow the summary, by the stem of their file names."""
    structure, robust, made = found.spec.structure, found.questions.robust, {}
    if structure.decisions:
        made["decisions"] = policies.decisions(structure, found.optima)
    if any(found.strategies[name].optimize for name in found.optima):
        made["arcs"] = arcs.in_brief(found.optima)
    if structure.constraints:
        made["constraints"] = policies.constraints(structure, found.optima, bool(robust))
    if found.holding:
        made["hold"] = policies.holding(found.holding)
    if robust:
        made["scores"] = policies.scores(found.robust, robust)
    if found.comparison is not None:
        made["comparison"] = policies.comparison(found.comparison)
    if found.trade_offs:
        made["trade-off"] = policies.trade_offs(found.trade_offs)
    return made


def notes(found: Optimization) -> list[str]:
    said = [
        f"Strategy {name} sets {assignments(strategy.set)}."
        for name, strategy in found.strategies.items()
        if name in found.optima and strategy.set
    ]
    if any(any(flat(value)) for value in found.spec.held.values()):
        said.append(f"Unless optimised, controls are held at {assignments(found.spec.held)}.")
    if found.spec.structure.maximize:
        said.append("The objective, given as the cost, is maximised; a saving is a gain in it.")
    if found.spec.structure.decisions:
        said.append("The uncontrolled run has each decision at its first guess.")
    if robust := found.questions.robust:
        said.append(
            f"A strategy's cost is its {robust.label} over {robust.members:,} members. The "
            "uncontrolled cost and the figure of states are at the model's own values."
        )
    return said


def text(found: Optimization) -> str:
    blocks = [summary_table(found).text(), "\n".join(textwrap.fill(n, 100) for n in notes(found))]
    for exhibit in exhibits(found).values():
        blocks += [f"{title}\n{shown.text()}" for title, shown in exhibit.shown.items()]
        blocks.append(textwrap.fill(exhibit.note, 100))
    return "\n\n".join(filter(None, blocks))


def files(found: Optimization) -> dict[str, bytes]:
    path = found.uncontrolled
    history = [
        (name, iteration, cost)
        for name, best in found.optima.items()
        for iteration, cost in enumerate(np.asarray(best.history).tolist())
    ]
    tables = {
        "summary.csv": summary_table(found),
        "convergence.csv": Table(("strategy", "iteration", "cost"), history),
    }
    tables |= {f"{stem}.csv": exhibit.table for stem, exhibit in exhibits(found).items()}
    tables["arcs.csv"] = arcs.every_arc(found.optima)
    if found.robust:
        tables["fresh-members.csv"] = policies.fresh_members(found.robust)
    written = {name: each.csv() for name, each in tables.items()}
    written["uncontrolled.csv"] = series_csv(path.t, {**path.states, **path.controls}, path.axes)
    for name, file in strategy_files(found.optima).items():
        best = found.optima[name]
        controls = at_knots(best.controls, best.interpolation)
        costates = {f"costate({state})": values for state, values in best.costates.items()}
        axes = (*path.axes, *((f"costate({state})", over) for state, over in path.axes))
        written[file] = series_csv(best.t, {**best.states, **controls, **costates}, axes)
    for name, file in curve_files(found.optima).items():
        written[file] = arcs.curve_csv(found.optima[name])
    return written


def _describe(best: Optimum, strategy: Strategy) -> dict[str, object]:
    return {
        "cost": best.cost,
        "converged": bool(best.converged),
        "status": best.status.message,
        "method": best.method,
        "optimize": strategy.optimize,
        "set": strategy.set,
        "decisions": best.decisions,
        "residual": best.residual,
        "mesh_error": best.mesh_error,
        "integration_error": best.integration_error,
        "iterations": len(best.history),
        "history": best.history,
        "interpolation": best.interpolation,
        "t": best.t,
        "controls": best.controls,
        "states": best.states,
        "costates": best.costates,
        **arcs.results(best),
    }
