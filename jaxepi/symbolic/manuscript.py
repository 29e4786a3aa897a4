"""A model's mathematics laid out as a manuscript would give it, for LaTeX and for a page alike."""

import math

from jaxepi.expressions.tree import Expression, Name, Number
from jaxepi.model.equations import as_written, definitions, derivatives, right_sides
from jaxepi.model.file_model import FileModel
from jaxepi.model.glossary import parameters_latex
from jaxepi.model.overview import chooses
from jaxepi.notation.formula import ZERO, Equation, Section, Term, apply, product, terms, total
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.latex_page import typeset
from jaxepi.symbolic.arrangement import Arrangement
from jaxepi.symbolic.system import System

# Script letters, since H and R are usually compartments.
_H, _R0 = apply("script", "H"), apply("indexed", apply("script", "R"), "0")
_BETWEEN_EVENTS = (
    " It holds between events. Across one, the costates are multiplied by the transposed Jacobian "
    "of its jump."
)
_ON_A_BOUND = (
    "Where only a derivative is given, the control is on its lower bound while that is {}, "
    "on its upper bound while it is {}, and otherwise makes it zero."
)


def symbol_names(found: System) -> list[str]:
    return [s.name for s in (*found.symbols.values(), *found.costates.values(), found.time)]


def notation(found: System) -> Notation:
    return Notation(symbol_names(found))


def sections(found: System) -> list[Section]:
    return [*statement(found.model), *optimality(found), *threshold(found)]


def body(found: System) -> str:
    shown, model = notation(found), found.model
    parts = [typeset(section, shown) for section in sections(found)]
    if model.parameters:
        table = parameters_latex(model.parameters, model.origin.descriptions, shown)
        parts.insert(len(statement(model)), f"{typeset(Section('Parameters', []), shown)}\n{table}")
    return "\n\n".join(parts) + "\n"


def statement(model: FileModel) -> list[Section]:
    structure = model.structure
    remark = "Arrays combine group by group, and a dot between two is the matrix product."
    remarks = [remark] * bool(model.axes)
    remarks += [f"The event {name} fires {e.text[0]}: {e.text[1]}." for name, e in structure.events]
    return _filled(
        Section("Equations", derivatives(structure, model.parameters), " ".join(remarks)),
        Section("Definitions", definitions(structure)),
    )


def problem(model: FileModel) -> list[Section]:
    structure = model.structure
    costs = {"running cost": structure.running, "terminal cost": structure.terminal}
    rows = [(apply("words", k), as_written(structure, v)) for k, v in costs.items() if v]
    if not (chooses(structure) and rows):
        return []
    bounds = dict(structure.decisions)
    aim = "objective is maximised" if structure.maximize else "cost is minimised"
    end = (
        "a horizon that is chosen" if "horizon" in bounds else f"the horizon, {structure.horizon:g}"
    )
    ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in bounds.items())
    remark = f"The {aim} from time 0 to {end}." + f" The decisions are {ranges}." * bool(bounds)
    rules = "; ".join(f"{rule.text} ({rule.kind})" for _, rule in structure.constraints)
    return [Section("Objective", rows, remark + f" It is subject to {rules}." * bool(rules))]


def optimality(found: System) -> list[Section]:
    model, shown = found.model, Arrangement(found)
    if not ((stated := problem(model)) and model.controls):
        return stated
    structure, t = model.structure, Name(found.time.name)
    costates = {x: Name(symbol.name) for x, symbol in found.costates.items()}
    running = terms(as_written(structure, structure.running)) if structure.running else []
    sides = right_sides(structure, model.parameters)
    weighted = [Term(False, product([costates[x], f])) for x, f in sides.items() if f != ZERO]
    order = ", ".join(f"{costate.name} for {x}" for x, costate in costates.items())
    remark = f"The costates are {order}."
    remark += " This system leaves out the constraints." * bool(structure.constraints)
    remark += _BETWEEN_EVENTS * bool(structure.events)
    sides_of_zero = ("negative", "positive") if structure.maximize else ("positive", "negative")
    on_a_bound = _ON_A_BOUND.format(*sides_of_zero)
    adjoints = [(apply("d", costates[x], t), shown(g)) for x, g in found.adjoints.items()]
    ends = [(apply("at", costates[x], "t_f"), shown(v)) for x, v in found.transversality.items()]
    laws = [_law(found, name, shown) for name in found.controls]
    return _filled(
        *stated,
        Section("Hamiltonian", [(_H, total([*running, *weighted]))], remark),
        Section("Adjoint system", adjoints),
        Section("Transversality conditions", ends),
        Section("Optimal controls", laws, on_a_bound * (None in found.controls.values())),
    )


def _law(found: System, name: str, shown: Arrangement) -> Equation:
    if (root := found.controls[name]) is None:
        return apply("partial", _H, name), shown(found.stationarity[name])
    law: Expression = shown(root)
    for clip, bound in zip(("max", "min"), found.model.controls[name].bounds, strict=True):
        law = apply(clip, Number(float(bound)), law) if math.isfinite(bound) else law
    return apply("marked", name, "*"), law


def threshold(found: System) -> list[Section]:
    if not found.infected:
        return []
    state, remark, shown = found.disease_free or {}, "", Arrangement(found)
    known = [(apply("marked", x, "0"), shown(v)) for x, v in state.items() if v != found.symbols[x]]
    if len(known) < len(found.equations):
        remark = "A compartment that is not given here stands for its disease-free value."
    free = Section("Disease-free state", known, remark)
    if found.F is None:
        return [free]
    order = f"Rows and columns are in the order {', '.join(found.infected)}."
    order += " Controls are at their held values." if found.model.controls else ""
    matrices = [(apply("bold", "F"), shown(found.F)), (apply("bold", "V"), shown(found.V))]
    radius = [] if found.R0 is None else [(_R0, shown(found.R0))]
    return [
        free,
        Section("Next-generation matrices", matrices, order),
        Section("Basic reproduction number", radius, "" if radius else "No closed form was found."),
    ]


def _filled(*listed: Section) -> list[Section]:
    return [section for section in listed if section.equations]
