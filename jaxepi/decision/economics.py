"""What a policy averts and what it costs, as health economists compare them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.analysis.flat import check_infected
from jaxepi.control.optimize import optimize
from jaxepi.control.optimum import Optimum
from jaxepi.control.replayed import replayed
from jaxepi.control.strategy import find_strategy
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.policy import Policy
from jaxepi.model.base import Model, as_float, as_leaves
from jaxepi.model.goal import decisions_of
from jaxepi.model.layout import Values
from jaxepi.model.populations import populations, warn_if_several

if TYPE_CHECKING:
    import pandas as pd

Comparison = dict[str, dict[str, Any]]  # by strategy, then by column

# Effects or costs that differ by less than this share are the same, given the optimiser's error.
_SAME = 1e-6


def totals(
    model: Model, policy: Policy, off: Values, among: Sequence[str] = ()
) -> tuple[float, float, float]:
    """The cost, the infections and the effort under a policy; NaN if it cannot be integrated.

    The infections are those `among` some compartments, or by default in all.
    """
    run = replayed(model, policy, np.asarray(policy.t)[-1:], off, among or model.compartments)
    return float(run.cost), float(run.final[-2]), float(run.final[-1])


def dominance(effect: np.ndarray, cost: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Each option's verdict, and on the frontier its ratio against the next less effective one."""
    verdict, ratio = [""] * len(cost), np.full(len(cost), np.nan)
    close = _SAME * np.abs(effect).max()
    frontier: list[int] = []
    # From the cheapest up, an option earns a place only by being more effective.
    for i in np.lexsort((-effect, cost)):
        if frontier and effect[i] <= effect[frontier[-1]] + close:
            twin = frontier[-1]
            same = abs(effect[i] - effect[twin]) <= close and np.isclose(
                cost[i], cost[twin], _SAME, 0
            )
            verdict[i] = "equivalent" if same else "dominated"
            continue
        while frontier:
            ratio[i] = (cost[i] - cost[frontier[-1]]) / (effect[i] - effect[frontier[-1]])
            if not ratio[i] < ratio[frontier[-1]]:
                break
            dropped = frontier.pop()
            verdict[dropped], ratio[dropped] = "extendedly dominated", np.nan
        frontier.append(i)
        verdict[i] = "efficient"
    return verdict, ratio


def compare_strategies(model: Model, optima: Mapping[str, Optimum] | None = None) -> "pd.DataFrame":
    """A cost-effectiveness table, from the least effective to the most, with "uncontrolled" in it.

    The columns are `infections`, `averted`, `control_cost`, the average and incremental ratios
    `acer` and `icer`, and `verdict`. `optima` are by strategy name; by default each is solved.

    If the flows divide the model into populations, such as people and mosquitoes, those columns
    add them up, with a warning. Each population then has its own too, named after its susceptible
    compartment: `infections(S)`, `averted(S)`, `acer(S)`, `icer(S)` and `verdict(S)`.
    """
    return as_frame(comparison_of(model, optima))


def as_frame(comparison: Comparison) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and `jaxepi optimize` can do without

    return pd.DataFrame.from_dict(comparison, orient="index").rename_axis("strategy")


def comparison_of(model: Model, optima: Mapping[str, Optimum] | None) -> Comparison:
    check_infected(model)
    if decisions_of(model):
        raise ModelError(
            f"Cost-effectiveness counts the cost of controls only, and {model.name} has decisions."
        )
    optima = optima or {name: optimize(model, name) for name in model.strategies}
    horizons = {float(np.asarray(best.t)[-1]) for best in optima.values()}
    if len(horizons) != 1:
        raise ModelError(f"Strategies can be compared over one horizon, not {sorted(horizons)}.")
    baseline = "uncontrolled"
    while baseline in optima:
        baseline = f"({baseline})"
    off = Policy(
        as_float([0.0, *horizons]),
        as_leaves({k: np.asarray(v)[None] for k, v in model.held.items()}),
    )
    runs: dict[str, tuple[Model, Policy]] = {baseline: (model, off)}
    for name, best in optima.items():
        settings = find_strategy(model, name)[1].set if name in model.strategies else {}
        runs[name] = (model.replace(settings), best.policy)
    # Doing nothing stays an option, but a policy that is not optimal has no place on the frontier.
    sound = np.array([True, *(bool(best.converged) for best in optima.values())])

    def columns_among(compartments: Sequence[str]) -> dict[str, np.ndarray]:
        found = {name: totals(*run, model.held, compartments)[1:] for name, run in runs.items()}
        if failed := [name for name, pair in found.items() if np.isnan(pair).any()]:
            raise SolveError(f"The infections under {failed[0]} could not be integrated.")
        infections, cost = np.array(list(found.values())).T
        return _columns(infections, cost, sound)

    columns = columns_among(model.compartments)
    if len(separate := populations(model)) > 1:
        warn_if_several(model, "The cost-effectiveness table")
        for population, compartments in separate.items():
            own = columns_among(compartments)
            columns |= {f"{key}({population})": own[key] for key in own if key != "control_cost"}
    names = list(runs)
    return {
        names[i]: {key: column.tolist()[i] for key, column in columns.items()}
        for i in np.argsort(columns["averted"], kind="stable")
    }


def _columns(infections: np.ndarray, cost: np.ndarray, sound: np.ndarray) -> dict[str, np.ndarray]:
    """The table's columns. The first option is the uncontrolled run."""
    averted = infections[0] - infections
    # A policy may leave one population untouched: its solver error must not count as an effect.
    averted[np.abs(averted) <= _SAME * infections[0]] = 0.0
    verdict, icer = np.full(len(cost), "not converged", object), np.full(len(cost), np.nan)
    verdict[sound], icer[sound] = dominance(averted[sound], cost[sound])
    return {
        "infections": infections,
        "averted": averted,
        "control_cost": cost,
        "acer": cost / np.where(averted > 0, averted, np.nan),
        "icer": icer,
        "verdict": verdict,
    }


def by_population(comparison: Comparison) -> dict[str, Comparison]:
    """Each population's own table, with the usual columns; empty if there is just one."""
    keys = list(next(iter(comparison.values())))
    usual = [key for key in keys if "(" not in key]
    tables = {}
    for population in (key[len("averted(") : -1] for key in keys if key.startswith("averted(")):
        rows: Comparison = {
            name: {key: row.get(f"{key}({population})", row[key]) for key in usual}
            for name, row in comparison.items()
        }
        tables[population] = dict(sorted(rows.items(), key=lambda item: item[1]["averted"]))
    return tables
