"""The sections that state the model: its flows, equations and values."""

from dataclasses import replace

import numpy as np

from jaxepi.display.markup import Content, badge, folded, join, note, table, tag
from jaxepi.display.series import elements
from jaxepi.display.table import Table
from jaxepi.figures.flows import plot_flows
from jaxepi.model.equations import names_of
from jaxepi.model.glossary import controls_table, described, parameters_latex
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.mathml import Printer, inline
from jaxepi.page.section import Context, Part, figure, mathematics, to_paste
from jaxepi.strata import MOST_GROUPS
from jaxepi.studies.flows import flow_graph
from jaxepi.symbolic.manuscript import problem, statement


def flows(context: Context) -> Part:
    model, inferred = context.model, bool(context.spec.structure.equations)
    caption = "Couplings, inferred from the equations." if inferred else "Flows, and their rates."
    return Part(figure(plot_flows(flow_graph(model), model.name), caption))


def equations(context: Context) -> Part:
    """Without strata, the objective stands with the optimality system."""
    model = context.model
    sections = [*statement(model), *(problem(model) if model.axes else ())]
    return Part(mathematics(sections, names_of(model.structure, model.parameters)))


def parameters(context: Context) -> Part:
    spec, model = context.spec, context.model
    structure, words = spec.structure, spec.descriptions
    names = names_of(structure, spec.parameters)
    arrays = {**model.initial_state(), **model.parameters}
    tables = {
        "": described("name", {"value": model.parameters}, words),
        "Initial values": described("name", {"value": model.initial_state()}, words),
        "Controls": controls_table(model.controls, model.held, words),
    }
    first, *others = (
        table(_marked(context, t), title) if t.rows else None for title, t in tables.items()
    )
    latex = parameters_latex(spec.parameters, words, Notation(names))
    by_group = elements(
        {n: v for n, v in arrays.items() if 1 < np.size(v) <= MOST_GROUPS}, structure.axes
    )
    groups = Table(("name", "value"), list(by_group.items()), {"value": ".6g"})
    horizon = None if structure.horizon is None else [f"The horizon is {structure.horizon:g}. "]
    key = [badge("assumed", "caution"), " marks a value that the file says is assumed."]
    return Part(
        [
            first,
            to_paste(latex) if latex else None,
            tag("div.beside", others),
            folded("Values by group", table(groups, fold=False)) if by_group else None,
            note(horizon, _badges(context, "horizon")) if horizon else None,
            note(key) if structure.assumed else None,
        ]
    )


def _marked(context: Context, data: Table) -> Table:
    """Each name with its symbol and its badges."""
    printer = Printer(names_of(context.spec.structure, context.spec.parameters))
    rows = [
        [
            inline(printer.name(str(name))),
            join(tag("code", str(name)), _badges(context, str(name))),
            *rest,
        ]
        for name, *rest in data.rows
    ]
    return replace(data, header=["symbol", *data.header], rows=rows)


def _badges(context: Context, name: str) -> Content:
    changed = any(given.partition("[")[0].strip() == name for given in context.overrides)
    return [
        [" ", badge("assumed", "caution")] if name in context.spec.structure.assumed else None,
        [" ", badge("set", "plain")] if changed else None,
    ]
