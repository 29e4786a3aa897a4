"""Rewrites the species of a compartment whose size changes, so that their amounts are followed.

Reactions and events change an amount, and a change of size leaves it alone. So such a species `S`
becomes `S_amount`, in a compartment of size one, and a rule that gives its concentration `S`.
"""

from collections.abc import Iterator
from typing import Any

from jaxepi.sbml.document import libsbml, unsupported
from jaxepi.sbml.quantities import with_mathematics


def _read_by(node: Any) -> Iterator[str]:
    if node.getType() in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
        yield node.getName() if node.getType() == libsbml.AST_NAME else "(time)"
    for k in range(node.getNumChildren()):
        yield from _read_by(node.getChild(k))


def _with_followers(names: set[str], rules: list[Any]) -> set[str]:
    """Return these ids, and those whose assignment rules read them."""
    reads = {rule.getVariable(): set(_read_by(rule.getMath())) for rule in rules}
    while more := {name for name, read in reads.items() if read & names} - names:
        names = names | more
    return names


def _name(identifier: str) -> Any:
    node = libsbml.ASTNode(libsbml.AST_NAME)
    node.setName(identifier)
    return node


def _with_size(operator: int, value: Any, species: Any) -> Any:
    """Multiply or divide by the compartment's size, unless the species' id means its amount."""
    if species.getHasOnlySubstanceUnits():
        return value.deepCopy()
    node = libsbml.ASTNode(operator)
    node.addChild(value.deepCopy())
    node.addChild(_name(species.getCompartment()))
    return node


def _unused(model: Any, identifier: str) -> str:
    while model.getElementBySId(identifier) is not None:
        identifier += "_"
    return identifier


def follow_amounts(model: Any) -> None:
    """Change the model in place. Most models have no such compartment, and stay as they are."""
    rules = with_mathematics(model.getListOfRules())
    assignments = [rule for rule in rules if rule.isAssignment()]
    rates = {rule.getVariable(): rule for rule in rules if rule.isRate()}
    settings = with_mathematics(
        a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()
    )
    jumping = _with_followers({a.getVariable() for a in settings}, assignments)
    assigned = {rule.getVariable() for rule in assignments}
    free = [each for each in model.getListOfSpecies() if each.getId() not in assigned]
    reacting = (s.getId() for s in free if not (s.getConstant() or s.getBoundaryCondition()))
    reactions = (reaction.getId() for reaction in model.getListOfReactions())
    changing = _with_followers({"(time)", *rates, *jumping, *reacting, *reactions}, assignments)
    for species in free:
        name, where = species.getId(), species.getCompartment()
        if name in rates and not species.getHasOnlySubstanceUnits():
            if where in jumping:
                raise unsupported(
                    f"a rate rule for the concentration of '{name}', since an event changes the "
                    f"size of its compartment '{where}'"
                )
        elif where in changing:
            _split(model, species, [*settings, *rates.values()])


def _split(model: Any, species: Any, changes: list[Any]) -> None:
    name, amount = species.getId(), model.createSpecies()
    amount.setId(_unused(model, f"{name}_amount"))
    amount.setConstant(species.getConstant())
    amount.setBoundaryCondition(species.getBoundaryCondition())
    if species.isSetConversionFactor():
        amount.setConversionFactor(species.getConversionFactor())
    unit = model.createCompartment()
    unit.setId(_unused(model, f"{name}_unit"))
    amount.setCompartment(unit.getId())

    start = model.getInitialAssignmentBySymbol(name)
    if start is not None and start.isSetMath():
        start.setSymbol(amount.getId())
        start.setMath(_with_size(libsbml.AST_TIMES, start.getMath(), species))
    elif species.isSetInitialAmount():
        amount.setInitialAmount(species.getInitialAmount())
    elif species.isSetInitialConcentration():
        start = model.createInitialAssignment()
        start.setSymbol(amount.getId())
        size_times = libsbml.parseL3Formula(f"{species.getInitialConcentration()!r} * size")
        size_times.getChild(1).setName(species.getCompartment())
        start.setMath(size_times)

    for change in changes:
        if change.getVariable() == name:
            change.setVariable(amount.getId())
            change.setMath(_with_size(libsbml.AST_TIMES, change.getMath(), species))
    for reaction in model.getListOfReactions():
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if reference.getSpecies() == name:
                reference.setSpecies(amount.getId())
    concentration = model.createAssignmentRule()
    concentration.setVariable(name)
    concentration.setMath(_with_size(libsbml.AST_DIVIDE, _name(amount.getId()), species))
