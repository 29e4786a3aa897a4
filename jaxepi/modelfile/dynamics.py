"""Reads how the compartments change: flows or equations, and new infections."""

from jaxepi.expressions.shapes import joined, lacking
from jaxepi.expressions.tree import Named
from jaxepi.model.spec import FlowSpec
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.flow_text import FLOW_FORM, split_flow
from jaxepi.modelfile.scope import Scope
from jaxepi.strata import Axes, describe, is_matrix

_COMPARTMENT = "a compartment in [initial]"


def read_infected(document: Document) -> tuple[str, ...]:
    entry = document.keys.get("infected")
    return entry.members(document.tables["initial"], _COMPARTMENT) if entry else ()


def read_outputs(document: Document, scope: Scope) -> tuple[str, ...]:
    entry, known = document.keys.get("outputs"), scope.of_kind("definition", "parameter", "control")
    return entry.members(known, "a definition or parameter") if entry else ()


def read_flows(document: Document, scope: Scope) -> tuple[FlowSpec, ...]:
    if document.tables["equations"]:
        return ()
    entry = document.keys.get("flows")
    items = entry.items(f"a list of {FLOW_FORM}") if entry else []
    if not items:
        raise (entry or document.place).error(
            f"the model needs either flows = [{FLOW_FORM}, ...] or an [equations] table."
        )
    return tuple(read_flow(item, scope)[0] for item in items)


def read_flow(
    entry: Entry, scope: Scope, noun: str = "flow", size: str = "rate"
) -> tuple[FlowSpec, Axes]:
    """Or a move, whose size is an amount. Also gives the axes of that size."""
    compartments, (*ends, rate) = scope.of_kind("compartment"), split_flow(entry, noun, size)
    source, target = (
        entry.member(end, compartments, _COMPARTMENT) if end else None for end in ends
    )
    if source == target:
        raise entry.error(
            f"this {noun} leads from '{source}' to itself."
            if source
            else f"a {noun} needs a compartment on at least one side of its arrow."
        )
    expression, axes = scope.read_shaped(entry, rate)
    sides = [scope.axes[end] if end else None for end in (source, target)]
    needed = joined([side for side in sides if side], scope.strata)
    if axes != needed:
        # A total rate that was repeated for each group would multiply the people it moves.
        fix = (
            "Add up groups with sum(...), or give the compartments these groups in [initial]."
            if is_matrix(axes) or set(axes) > set(needed)
            else "Say what each group gets: multiply by an array of shares."
        )
        ends = [f"'{end}' is {describe(scope.axes[end])}" for end in (source, target) if end]
        raise entry.error(f"the {size} is {describe(axes)}, but {' and '.join(ends)}. {fix}")
    leaving, entering = (() if side is None else lacking(side, axes) for side in sides)
    return FlowSpec(source, target, expression, (leaving, entering)), axes


def read_equations(document: Document, scope: Scope) -> Named:
    entries, compartments = document.tables["equations"], document.tables["initial"]
    if not entries:
        return ()
    for name, entry in entries.items():
        entry.member(name, compartments, _COMPARTMENT)
    for name, entry in compartments.items():
        if name not in entries:
            raise entry.error(f"the compartment '{name}' has no equation in [equations].")
    return tuple(
        (name, scope.read(entries[name], f"the equation of '{name}'", scope.axes[name]))
        for name in compartments
    )


def read_new_infections(document: Document, scope: Scope, infected: tuple[str, ...]) -> Named:
    entries = document.tables["new_infections"]
    for name, entry in entries.items():
        entry.member(name, document.tables["initial"], _COMPARTMENT)
        if name not in infected:
            raise entry.error(f"new infections enter '{name}', which is not listed in 'infected'.")
    return tuple(
        (name, scope.read(entry, f"the rate into '{name}'", scope.axes[name]))
        for name, entry in entries.items()
    )
