"""The section on the file's [uncertainty]: the spread of the results, and what drives it."""

import warnings

from jaxepi.display.markup import note, table, tag
from jaxepi.display.table import Table
from jaxepi.model.overview import size_of
from jaxepi.page.section import Context, Fact, Part, Unsupported, figure

MEMBERS = 1000
_FEWEST_MEMBERS, _MOST_NUMBERS = 100, 25_000_000  # a large model gets fewer, to bound memory
_POINTS = 101  # as in the command, so that they share a compilation
_CAPTIONS = {
    "states": "Each compartment over the members, and any outputs, with every control held.",
    "prcc": "How each output moves with each drawn value, once the others are allowed for.",
    "prcc-time": "The same correlations for the size of a compartment at each time.",
}


def build(context: Context) -> Part:
    spec, drawn = context.spec, dict(context.spec.structure.uncertainty)
    if not drawn:
        raise Unsupported("An [uncertainty] table would add an ensemble and its sensitivities.")
    # xarray and SciPy's statistics are slow to import.
    from jaxepi.ensemble.runner import run_ensemble
    from jaxepi.figures.ensemble import figures
    from jaxepi.studies.ensemble import Ensemble, summaries_for
    from jaxepi.tables.ensemble import results, summary, tables

    size = size_of(spec.structure, [*spec.structure.compartments, *spec.structure.outputs])
    count = min(MEMBERS, max(_FEWEST_MEMBERS, _MOST_NUMBERS // (_POINTS * size)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Some members failed")  # it becomes the section's failure
        task = summaries_for(context.model, until=context.until, points=_POINTS)
        report = Ensemble.of(spec, run_ensemble(context.model, count, task))
        drawings = figures(report)
    rows = [[name, d.kind, _listed(d.arguments)] for name, d in drawn.items()]
    unset = [
        f"{name} is drawn here, whatever it is set to."
        for name in context.overrides
        if name in drawn
    ]
    body = [
        tag("p", summary(report)),
        table(Table(("name", "distribution", "arguments"), rows), "What is drawn"),
        [table(data, title) for title, data in tables(report).items()],
        [figure(drawings[stem], text) for stem, text in _CAPTIONS.items() if stem in drawings],
        [note(text) for text in (*unset, *report.notes)],
    ]
    facts = []
    if "R0" in report.quantiles and report.data.attrs["failed"] < count:
        low, _, median, _, high = report.quantiles["R0"]
        facts = [Fact("Median R0", f"{median:.3g}", f"95% of members: {low:.3g} to {high:.3g}")]
    failure, said = report.failure(), list(dict.fromkeys(str(each.message) for each in caught))
    return Part(body, facts, results(report), [failure] if failure else [], said)


def _listed(values: tuple[float, ...]) -> str:
    """A file may list thousands of draws."""
    return ", ".join(f"{x:g}" for x in values) if len(values) <= 6 else f"{len(values):,} values"
