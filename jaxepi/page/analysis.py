"""The section on R0, the equilibria and the theorem checks."""

from collections.abc import Mapping

from jaxepi.analysis.theorems import Check
from jaxepi.display.markup import Content, Html, badge, note, table, tag
from jaxepi.display.table import Cell, Table
from jaxepi.figures.analysis import plot_effective, plot_elasticities
from jaxepi.figures.bifurcation import plot_bifurcation
from jaxepi.model.spec import Structure
from jaxepi.page.section import Context, Fact, Part, Unsupported, figure
from jaxepi.studies.analysis import Analysis, periodic_study, study
from jaxepi.tables.analysis import bifurcation_verdict, contributions, results, tables, unaffecting

_STABILITY = {True: "stable", False: "unstable"}


def require_infection(structure: Structure) -> None:
    if not structure.infected:
        raise Unsupported('It needs the infected compartments, as in infected = ["E", "I"].')
    if structure.equations and not structure.new_infections:
        raise Unsupported('With [equations] it needs [new_infections], as in E = "beta * S * I".')


def build(context: Context) -> Part:
    require_infection(context.spec.structure)
    if context.period:
        found, failures = periodic_study(context.spec, context.period, context.until)
    else:
        found, failures = study(
            context.spec,
            parameter=context.bifurcation,
            evident=True,
            until=context.until,
            theorems=True,
            progress=context.progress,
        )
    body = [
        _reproduction(found),
        _equilibria(found),
        _theorems(found.theorems) if found.theorems else None,
        map(note, found.notes()),
    ]
    return Part(body, _facts(found), results(found), failures)


def _reproduction(found: Analysis) -> Content:
    if found.R0 is None:
        return None
    parts: list[Content] = [
        tag("h3", f"Basic reproduction number: R0 = {found.R0:.4g}"),
        table(contributions(found.generation)) if found.generation else None,
    ]
    if found.elasticities:
        caption = "The relative change in R0 for a small relative rise in each parameter."
        bars = figure(plot_elasticities(found.elasticities), caption)
        parts.append(tag("div.beside", table(tables(found)["elasticities"]), bars))
        parts.append(note(idle) if (idle := unaffecting(found)) else None)
    if found.effective:
        parts.append(figure(plot_effective(*found.effective), "The effective reproduction number."))
    return parts


def _equilibria(found: Analysis) -> Content:
    made, parts = tables(found), list[Content]()
    if found.equilibria:
        parts += [tag("h3", "Equilibria"), table(made["equilibria"]), table(made["stability"])]
    if found.endemic == []:
        parts.append(tag("p", "No endemic equilibrium was found."))
    if result := found.bifurcation:
        diagram = figure(plot_bifurcation(result), f"Equilibria as {result.parameter} changes.")
        parts += [tag("h3", bifurcation_verdict(result)), diagram, table(made["bifurcation"])]
    return parts


def _theorems(checks: Mapping[str, Check]) -> Content:
    rows: list[list[Cell]] = [[c.name, _outcome(c), c.message] for c in checks.values()]
    return [
        tag("h3", "Theorem checks"),
        note("Each is a search for a counterexample at these values. Finding none is not a proof."),
        table(Table(("theorem", "outcome", "detail"), rows)),
    ]


def _outcome(check: Check) -> Html:
    if not check.applicable:
        return badge("does not apply", "plain")
    if check.counterexample is not None:
        return badge("counterexample", "bad")
    return badge("none found", "good") if check.points else badge("not tested", "plain")


def _facts(found: Analysis) -> list[Fact]:
    facts = []
    if found.R0 is not None:
        free = found.disease_free
        detail = f"the disease-free state is {_STABILITY[free.stable]}" if free else ""
        detail = f"over a period of {found.period:g}" if found.period else detail
        facts.append(Fact("R0", f"{found.R0:.4g}", detail))
    if found.endemic is not None:
        kinds = ", ".join(_STABILITY[each.stable] for each in found.endemic)
        facts.append(Fact("Endemic equilibria", f"{len(found.endemic) or 'none'} found", kinds))
    if tested := [check for check in (found.theorems or {}).values() if check.applicable]:
        broken = [check.name for check in tested if check.counterexample is not None]
        detail = "theorems searched" + (f"; found for {', '.join(broken)}" if broken else "")
        facts.append(Fact("Counterexamples", f"{len(broken)} of {len(tested)}", detail))
    return facts
