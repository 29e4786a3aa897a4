"""A file's equations as formulas, in the author's own order and grouping."""

from collections.abc import Iterable, Sequence

from jaxepi.expressions.shapes import Shaped, joined
from jaxepi.expressions.tree import (
    Apply,
    Expression,
    Name,
    Number,
    Series,
    names_in,
)
from jaxepi.model.spec import EndSpec, FlowSpec, Structure
from jaxepi.notation.formula import Equation, Term, apply, parts, product, terms, total
from jaxepi.notation.gather import gathered, per_head
from jaxepi.strata import Axes


def names_of(structure: Structure, parameters: Iterable[str]) -> list[str]:
    """In the order of the file, kind by kind."""
    named = (name for name, _ in (*structure.controls, *structure.definitions))
    return [*parameters, *named, *structure.compartments]


def as_written(structure: Structure, expression: Expression) -> Expression:
    return _unshaped(structure, expression).expression


def definitions(structure: Structure) -> list[Equation]:
    return [(Name(name), as_written(structure, value)) for name, value in structure.definitions]


def derivatives(structure: Structure, parameters: Iterable[str]) -> list[Equation]:
    t = Name(free_name("t", names_of(structure, parameters)))
    return [(apply("d", x, t), f) for x, f in right_sides(structure, parameters).items()]


def free_name(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_0"
    return name


def right_sides(structure: Structure, parameters: Iterable[str]) -> dict[str, Expression]:
    """Each compartment's gains, then its losses, each in the order of the flows."""
    if structure.equations:
        return {name: as_written(structure, change) for name, change in structure.equations}
    order = {name: k for k, name in enumerate(names_of(structure, parameters))}
    gains: dict[str | None, list] = {name: [] for name in (None, *structure.compartments)}
    losses: dict[str | None, list] = {name: [] for name in gains}
    for flow in structure.flows:
        for end in flow.sources:
            losses[end.name].append((end.name, _rate(structure, flow, end)))
        for link in flow.links:
            if link.target:
                gains[link.target.name].append((link.names[0], _rate(structure, flow, link.target)))

    def side(name: str) -> Expression:
        coming = [
            term for rate in _by_source(structure, gains[name], order) for term in terms(rate)
        ]
        going = [Term(True, rate) for rate in _by_source(structure, losses[name], order)]
        return total([*coming, *going])

    return {name: side(name) for name in structure.compartments}


def _by_source(
    structure: Structure, rates: Sequence[tuple[str | None, Expression]], order: dict[str, int]
) -> list[Expression]:
    """Rates that are proportional to the same source, and to no other compartment, become one."""
    groups: dict[object, list[tuple[Expression, Expression]]] = {}
    for k, (source, rate) in enumerate(rates):
        each = per_head(rate, Name(source)) if source else None
        linear = each is not None and not names_in(each) & set(structure.compartments)
        groups.setdefault(source if linear else k, []).append((rate, each or rate))

    def rank(term: Expression) -> list[int]:
        return sorted(order.get(name, -1) for name in names_in(term))

    return [
        product([gathered([each for _, each in group], rank), Name(str(source))])
        if len(group) > 1
        else group[0][0]
        for source, group in groups.items()
    ]


def _rate(structure: Structure, flow: FlowSpec, end: EndSpec) -> Expression:
    rate, axes = _unshaped(structure, flow.rate)
    rate = apply("total", rate, *(axes[k].name for k in end.pooled)) if end.pooled else rate
    return rate if end.is_single else product([as_written(structure, end.count), rate])


def _unshaped(structure: Structure, expression: Expression) -> Shaped:
    """Undoes `shapes.shaped`: groups go by their labels again, and nothing is broadcast."""
    known = dict(structure.axes)

    def visit(node: Expression) -> Shaped:
        if isinstance(node, Series):
            return Shaped(node, node.axes)
        if not isinstance(node, Apply):
            return Shaped(node, known.get(node.name, ()) if isinstance(node, Name) else ())
        function, arguments = node.function, node.arguments
        if function in ("expand", "spread"):
            return visit(arguments[0])
        if function in ("sum", "previous", "group"):
            places = [int(place.value) for place in arguments[1:] if isinstance(place, Number)]
            return _along(function, *visit(arguments[0]), places)
        listed = [visit(part) for part in (arguments[:2] if function == "@" else arguments)]
        trees = [part.expression for part in listed]
        axes = (
            listed[1].axes
            if function == "@"
            else joined([p.axes for p in listed], structure.strata)
        )
        if function == "if":
            others = parts(trees[2], "cases")
            return Shaped(apply("cases", trees[1], trees[0], *others), axes)
        return Shaped(_cases(*trees) if function == "piecewise" else apply(function, *trees), axes)

    return visit(expression)


def _along(function: str, array: Expression, axes: Axes, places: Sequence[int]) -> Shaped:
    if function == "previous":
        return Shaped(apply(function, array, apply("words", axes[places[0]].name)), axes)
    if function == "sum":
        left = tuple(axis for k, axis in enumerate(axes) if k not in places)
        return Shaped(apply("total", array, *(axes[k].name for k in places)), left)
    place, index = places
    group = apply("indexed", *parts(array, "indexed"), axes[place].labels[index])
    return Shaped(group, axes[:place] + axes[place + 1 :])


def _cases(clock: Expression, *table: Expression) -> Expression:
    pairs = zip(table[::2], table[1::2], strict=False)
    return apply("cases", *(x for v, end in pairs for x in (v, apply("<", clock, end))), table[-1])
