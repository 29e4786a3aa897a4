"""The sections on what the strategies buy: cost-effectiveness, and burden against effort."""

from jaxepi.decision.economics import as_frame, by_population, comparison_of
from jaxepi.decision.trade_off import trade_off
from jaxepi.display.markup import note, table
from jaxepi.figures.policies import plot_plane, plot_trade_off
from jaxepi.model.spec import Structure
from jaxepi.page.optimization import require_problem, solve
from jaxepi.page.section import Context, Fact, Part, Unsupported, figure
from jaxepi.studies.optimization import pricing_weights
from jaxepi.studies.questions import names_infections
from jaxepi.tables import policies


def _require_controls(structure: Structure) -> None:
    require_problem(structure)
    if structure.decisions:
        raise Unsupported("It counts the cost of controls only, so it needs no [decisions].")


def comparison(context: Context) -> Part:
    _require_controls(context.spec.structure)
    if not names_infections(context.spec.structure):
        raise Unsupported("It needs 'infected', and [new_infections] if the file has [equations].")
    found = context.once(solve)
    rows = comparison_of(context.model, found.optima)
    frame, exhibit = as_frame(rows), policies.comparison(rows)
    plane = plot_plane(frame, order=list(found.strategies))
    caption = "Each strategy's effect and cost. Those off the frontier are dominated."
    counted = {f" in the population of {name}": own for name, own in by_population(rows).items()}
    facts = []
    for where, own in (counted or {"": rows}).items():
        efficient = [n for n in own if own[n]["verdict"] == "efficient" and n in found.optima]
        listed = ", ".join(efficient) or "none"
        facts.append(Fact("Efficient strategies", listed, f"by infections averted{where}"))
    tables = [table(part, title) for title, part in exhibit.parts.items()] or table(exhibit.table)
    return Part([tables, note(exhibit.note), figure(plane, caption)], facts, rows)


def curve(context: Context) -> Part:
    """Of the cheapest strategy only, since each curve is many optimisations."""
    _require_controls(context.spec.structure)
    found = context.once(solve)
    if (name := found.cheapest) is None:
        raise Unsupported("It needs a strategy that converged.")
    if not (weights := pricing_weights(context.model, name)):
        raise Unsupported("It needs a parameter that prices the controls and does nothing else.")
    curves = {name: trade_off(context.model, name, weights=weights, hold=context.questions.hold)}
    exhibit = policies.trade_offs(curves)
    drawn = plot_trade_off(curves, order=list(found.strategies))
    caption = f"The least burden that each effort can buy under {name}, the cheapest strategy."
    return Part(
        [figure(drawn, caption), table(exhibit.table), note(exhibit.note)],
        results={name: policies.trade_off_results(curves[name])},
    )
