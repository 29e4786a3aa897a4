"""Reads how the compartments change: flows or equations, and new infections."""

from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.shapes import joined, lacking
from jaxepi.expressions.tree import Expression, Named, Number
from jaxepi.model.sides import net_counts, split_side
from jaxepi.model.spec import EndSpec, FlowSpec
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.flow_text import FLOW_FORM, split_flow
from jaxepi.modelfile.scope import Scope, Varies
from jaxepi.strata import Axes, describe, is_matrix
from jaxepi.text.suggest import excerpt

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
    """Read a flow, or a move, whose size is an amount. Also return the axes of that size."""
    text = split_flow(entry, noun, size)
    ends = _read_ends(entry, scope, text.source, text.target)
    if not ends:
        raise entry.error(
            f"this {noun} leads from '{text.source}' to itself."
            if text.source
            else f"a {noun} needs a compartment on at least one side of its arrow."
        )
    expression, axes = scope.read_shaped(entry, text.rate)
    needed = joined([scope.axes[name] for _, name, _ in ends if scope.axes[name]], scope.strata)
    if axes != needed:
        # A total rate that was repeated for each group would multiply the people it moves.
        fix = (
            "Add up groups with sum(...), or give the compartments these groups in [initial]."
            if is_matrix(axes) or set(axes) > set(needed)
            else "Say what each group gets: multiply by an array of shares."
        )
        shapes = [f"'{name}' is {describe(scope.axes[name])}" for _, name, _ in ends]
        raise entry.error(f"the {size} is {describe(axes)}, but {' and '.join(shapes)}. {fix}")
    sources, targets = (
        tuple(EndSpec(n, count, lacking(scope.axes[n], axes)) for s, n, count in ends if s == sign)
        for sign in (-1, 1)
    )
    return FlowSpec(sources, targets, expression, apart=text.arrow == "~>"), axes


def _read_ends(
    entry: Entry, scope: Scope, source: str, target: str
) -> list[tuple[int, str, Expression]]:
    """Return the sign, compartment and count of each end. The sign of a source is -1."""
    compartments, ends = scope.of_kind("compartment"), []
    for sign, side in ((-1, source), (1, target)):
        for number, name, groups in [("", side, "")] if side in compartments else split_side(side):
            if groups or not name.isidentifier() or number.endswith(tuple(",;&-/^")):
                raise entry.error(
                    f"'{excerpt(side)}' is not a compartment, or a list of them. Join them with "
                    "'+', and put a count before its name, as in 'S + 2 Dose'. An empty side is "
                    "outside the system."
                    + " To move one group, multiply the rate by an array of 0 and 1."
                    * bool(groups)
                )
            name = entry.member(name, compartments, _COMPARTMENT)
            count = _read_constant(entry, scope, f"the count of '{name}'", number or "1")
            ends.append((sign, name, count))
    numbers = [(name, s * n.value if isinstance(n, Number) else None) for s, name, n in ends]
    return [
        (sign, name, count if net is None else Number(abs(net)))
        for (sign, name, count), net in zip(ends, net_counts(numbers), strict=True)
        if net != 0
    ]


def _read_constant(entry: Entry, scope: Scope, subject: str, text: str | None = None) -> Expression:
    """Read one number that is not negative, or an expression of parameters."""
    if text == "1":
        return Number(1.0)
    value, axes = scope.read_shaped(entry, text)
    if varies := scope.varies(value, entry):
        culprit = scope.culprit(value, varies & ~Varies.NONLINEARLY)
        raise entry.error(f"{subject} must be constant, but it depends on {culprit}.")
    if axes:
        raise entry.error(f"{subject} must be one number, but it is {describe(axes)}.")
    with entry.blamed():
        number = constant_value(value, {})
    if number is not None and number < 0:
        raise entry.error(f"{subject} is negative.")
    return value if number is None else Number(number)


def read_volumes(document: Document, scope: Scope) -> Named:
    found = []
    for name, entry in document.tables["volumes"].items():
        entry.member(name, document.tables["initial"], _COMPARTMENT)
        volume = _read_constant(entry, scope, f"the volume of '{name}'")
        if volume == Number(0.0) or scope.latch_in(volume):
            raise entry.error(f"the volume of '{name}' must be positive, and no event may set it.")
        found.append((name, volume))
    return tuple(found)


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
