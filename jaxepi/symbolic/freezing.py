"""Lets a definition, or a sum of compartments such as N, be treated as a constant.

Each becomes `keep * itself + level`, so one compiled function serves every reading.
"""

from dataclasses import replace

from jaxepi.expressions.tree import Apply, Expression, Name, dependencies, walk
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import Structure

_MOST = 12


def switches(index: int) -> tuple[str, str]:
    return f"#keep{index}", f"#level{index}"


def _summed(tree: Expression, structure: Structure) -> frozenset[Expression] | None:
    if not isinstance(tree, Apply) or tree.function != "+":
        return None
    plain = all(isinstance(a, Name) and a.name in structure.compartments for a in tree.arguments)
    return frozenset(tree.arguments) if plain else None


def freezable(model: FileModel) -> tuple[Structure, dict[str, Expression]]:
    """The structure with switches, and by label what each switch freezes."""
    structure, definitions = model.structure, dict(model.structure.definitions)
    found: dict[object, Expression] = {}  # by the set of a sum's terms, or a definition's name
    for name, tree in definitions.items():
        if dependencies(definitions, tree) & set(structure.compartments):
            found.setdefault(_summed(tree, structure) or name, Name(name))
    for node in (node for tree in model.structure.expressions for node in walk(tree)):
        if terms := _summed(node, structure):
            found.setdefault(terms, node)
    index = {key: i for i, key in enumerate(list(found)[:_MOST])}

    def switched(tree: Expression, key: object) -> Expression:
        if key not in index:
            return tree
        keep, level = map(Name, switches(index[key]))
        return Apply("+", (Apply("*", (keep, tree)), level))

    def rewrite(tree: Expression) -> Expression:
        if not isinstance(tree, Apply):
            return tree
        inner = Apply(tree.function, tuple(map(rewrite, tree.arguments)))
        return switched(inner, _summed(tree, structure))

    def label(key: object) -> str:
        if isinstance(tree := found[key], Name):
            return tree.name
        named = (n for n, d in structure.claims.definitions if _summed(d, structure) == key)
        return next(named, " + ".join(a.name for a in walk(tree) if isinstance(a, Name)))

    rewritten = replace(
        structure,
        flows=tuple(replace(flow, rate=rewrite(flow.rate)) for flow in structure.flows),
        equations=tuple((name, rewrite(tree)) for name, tree in structure.equations),
        definitions=tuple((n, switched(rewrite(tree), n)) for n, tree in definitions.items()),
        running=structure.running and rewrite(structure.running),
    )
    return rewritten, {label(key): found[key] for key in index}
