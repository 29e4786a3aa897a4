"""Constraints, holding, robustness and cost-effectiveness, as data and as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from jaxepi.decision.economics import Comparison, by_population
from jaxepi.display.table import Cell, Exhibit, Table
from jaxepi.model.spec import Structure
from jaxepi.studies.optimization import HoldingCost
from jaxepi.studies.questions import Robustness

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.control.optimum import Optimum
    from jaxepi.decision.robust import RobustOptimum

_SCORES = ("mean", "cvar", "standard_error", "violating", "failed")


def constraint_results(structure: Structure, best: "Optimum") -> dict[str, dict[str, Cell]]:
    """Over groups: the least slack, and the price of relaxing the constraint in all of them."""
    return {
        name: {
            "kind": rule.kind,
            "rule": rule.text,
            "slack": float(best.slack[name].min()),
            "shadow_price": float(best.shadow_prices[name].sum()),
        }
        for name, rule in structure.constraints
    }


def robust_results(result: "RobustOptimum", asked: Robustness) -> dict[str, object]:
    nominal = result.nominal
    return {
        **asdict(asked),
        "fresh_members": asked.fresh,
        "scores": _scores(result),
        "value_of_information": result.value_of_information,
        "nominal": {
            "cost": nominal.cost,
            "converged": bool(nominal.converged),
            "interpolation": nominal.interpolation,
            "t": nominal.t,
            "controls": nominal.controls,
            "decisions": nominal.decisions,
        },
    }


def trade_off_results(curve: "pd.DataFrame") -> dict[str, object]:
    columns = {name: curve[name].tolist() for name in ("burden", "effort", "converged")}
    return {"weights": curve.attrs["weights"], "factors": curve.index.tolist(), **columns}


def constraints(structure: Structure, optima: Mapping[str, "Optimum"], robust: bool) -> Exhibit:
    rows = [
        [strategy, name, *found.values()]
        for strategy, best in optima.items()
        for name, found in constraint_results(structure, best).items()
    ]
    header = ("strategy", "constraint", "kind", "rule", "slack", "shadow_price")
    note = (
        "Slack is the least room left under the limit"
        + (", over the members that the policy was fitted to" if robust else "")
        + ". The shadow price is the cost saved for each unit by which the limit is relaxed."
    )
    formats = {"slack": ".4g", "shadow_price": ".4g"}
    return Exhibit("Constraints", Table(header, rows, formats), note)


def decisions(structure: Structure, optima: Mapping[str, "Optimum"]) -> Exhibit:
    rows: list[list[Cell]] = []
    for strategy, best in optima.items():
        for name, value in best.decisions.items():
            lower, upper = dict(structure.decisions)[name]
            on_bound = min(value - lower, upper - value) <= 2e-6 * (upper - lower)
            rows.append([strategy, name, float(value), lower, upper, bool(on_bound)])
    header = ("strategy", "decision", "value", "lower", "upper", "on a bound")
    return Exhibit("Decisions", Table(header, rows, {"value": ".7g"}), "")


def holding(costs: Mapping[str, HoldingCost]) -> Exhibit:
    rows = [[name, c.days, c.cost_held, c.cost_free, c.excess] for name, c in costs.items()]
    header = ("strategy", "days", "cost_held", "cost_free", "excess")
    formats = {"cost_held": ".8g", "cost_free": ".8g", "excess": ".2%"}
    note = "The excess is what holding adds to the optimal cost, at the model's own values."
    return Exhibit("The cost of holding", Table(header, rows, formats), note)


def scores(results: Mapping[str, "RobustOptimum"], asked: Robustness) -> Exhibit:
    rows = [
        [name, policy, *score.values()]
        for name, result in results.items()
        for policy, score in _scores(result).items()
    ]
    values = ", ".join(f"{r.value_of_information:.6g} in {name}" for name, r in results.items())
    note = (
        "The nominal policy is optimal for the model's own values, and perfect is each member's "
        f"own optimum. CVaR is the mean of the dearest {100 * (1 - asked.level):.6g}%. The "
        "standard error is of the mean's difference from the robust one. Knowing each member's "
        f"values in advance would save on average {values}."
    )
    formats = {"standard_error": ".3g", "violating": ".1%"}
    table = Table(("strategy", "policy", *_SCORES), rows, formats)
    return Exhibit(f"Costs on {asked.fresh:,} fresh members", table, note)


def fresh_members(results: Mapping[str, "RobustOptimum"]) -> Table:
    rows: list[list[Cell]] = []
    for name, result in results.items():
        fresh = result.fresh
        policies = fresh["policy"].values.tolist()
        pairs = zip(fresh["cost"].values.tolist(), fresh["violates"].values.tolist(), strict=True)
        for member, (costs, broken) in enumerate(pairs):
            rows += [[name, member, *row] for row in zip(policies, costs, broken, strict=True)]
    return Table(("strategy", "member", "policy", "cost", "violates"), rows)


def comparison(found: Comparison) -> Exhibit:
    def table(rows: Comparison, keys: Sequence[str]) -> Table:
        cells = [[name, *(row[key] for key in keys)] for name, row in rows.items()]
        return Table(("strategy", *keys), cells, {"acer": ".4g", "icer": ".4g"})

    title, keys = "Cost-effectiveness", list(next(iter(found.values())))
    usual = [key for key in keys if "(" not in key]
    parts = {
        f"{title} in the population of {name}": table(rows, usual)
        for name, rows in by_population(found).items()
    }
    if parts:
        parts[f"{title} in all populations together"] = table(found, usual)
    note = (
        "At the model's own values. The control cost is the part of the running cost that is due "
        "to the controls. ACER is that cost for each infection averted, and ICER is for each one "
        "more than the efficient option above averts. The uncontrolled run ignores any constraints."
    )
    return Exhibit(title, table(found, keys), note, parts)


def trade_offs(curves: Mapping[str, "pd.DataFrame"]) -> Exhibit:
    rows = [[name, *row] for name, curve in curves.items() for row in curve.itertuples()]
    weights = dict.fromkeys(name for curve in curves.values() for name in curve.attrs["weights"])
    note = (
        f"Each row is an optimum with {', '.join(weights)} multiplied by the factor. Effort is the "
        "control cost and burden is the rest, both at the model's own values."
    )
    table = Table(("strategy", "factor", "burden", "effort", "converged"), rows, {"factor": ".3g"})
    return Exhibit("Trade-off between burden and effort", table, note)


def _scores(result: "RobustOptimum") -> dict[str, dict[str, Cell]]:
    found = result.scores
    return {
        policy: {key: found[key].sel(policy=policy).item() for key in _SCORES}
        for policy in found["policy"].values.tolist()
    }
