"""The section on each strategy's optimal controls, and the evidence for them."""

from jaxepi.display.markup import Content, badge, note, table
from jaxepi.display.table import Cell, Table
from jaxepi.figures.optimization import figures
from jaxepi.model.overview import chooses, has_cost, strategies_of
from jaxepi.model.spec import Structure
from jaxepi.page.section import Context, Fact, Part, Unsupported, figure
from jaxepi.studies.file_names import robust_stems
from jaxepi.studies.optimization import Optimization, study
from jaxepi.tables.optimization import exhibits, notes, results, summary_table

_EVIDENCE = ("residual", "mesh error", "integration error")
_MEANING = (
    "The saving is the share of the uncontrolled cost that is avoided. The residual (of "
    "Pontryagin's condition) and the two errors are relative to the cost. Convergence does not "
    "prove that an optimum is global."
)


def require_problem(structure: Structure) -> None:
    if not (chooses(structure) and has_cost(structure)):
        raise Unsupported(
            "It needs [controls] or [decisions], and an [objective] with a horizon and a cost."
        )


def solve(context: Context) -> Optimization:
    """Every strategy's optimum. Share it through `context.once`."""
    names = strategies_of(context.spec.structure)
    return study(context.spec, names, context.questions, {}, context.progress)


def build(context: Context) -> Part:
    require_problem(context.spec.structure)
    found = context.once(solve)
    shown = [
        [table(e.table, e.title), note(e.note) if e.note else None]
        for e in exhibits(found).values()
    ]
    remarks = map(note, [_MEANING, *notes(found)])
    body: Content = [table(_table(found)), remarks, shown, _figures(found)]
    return Part(body, _facts(found), results(found), found.failures)


def _table(found: Optimization) -> Table:
    """The command line's table, with all of the evidence."""
    usual = summary_table(found)
    rows: list[list[Cell]] = [[*usual.rows[0][:4], *[None] * 5]]
    for row, best in zip(usual.rows[1:], found.optima.values(), strict=True):
        verdict = badge("yes", "good") if best.converged else badge("no", "bad")
        evidence = map(float, (best.residual, best.mesh_error, best.integration_error))
        rows.append([*row[:4], verdict, *evidence, len(best.history)])
    header = [*usual.header[:4], "converged", *_EVIDENCE, "iterations"]
    return Table(header, rows, {**usual.formats, **dict.fromkeys(_EVIDENCE, ".1e")})


def _figures(found: Optimization) -> Content:
    drawn = figures(found)
    captions = {
        "controls": "The controls of each strategy, with any switching functions.",
        "states": "Each compartment, without control and under each strategy.",
        **{
            stem: f"Strategy {name}: the robust and nominal policies, and their costs."
            for name, stem in robust_stems(found.robust).items()
        },
        "convergence": "The optimiser's cost at each iteration.",
    }
    return [figure(drawn[stem], caption) for stem, caption in captions.items() if stem in drawn]


def _facts(found: Optimization) -> list[Fact]:
    if (name := found.cheapest) is None:
        return []
    detail = f"strategy {name}"
    if found.uncontrolled.status and (saving := found.saving(name)) is not None:
        detail += f", {'saving' if found.sense > 0 else 'gaining'} {saving:.1%}"
    if robust := found.questions.robust:
        detail += f", the {robust.label} over {robust.members:,} members"
    if not all(best.converged for best in found.optima.values()):
        detail += ", of those that converged"
    best, label = found.optima[name], "Lowest cost" if found.sense > 0 else "Highest objective"
    chosen = (Fact(key, f"{float(x):,.5g}", "decided") for key, x in best.decisions.items())
    return [Fact(label, f"{float(best.cost):,.6g}", detail), *chosen]
