"""What can be said of a file's path constraints in plain Python, before anything is compiled."""

from collections.abc import Mapping

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.tree import Apply, Expression, Name, Named, Number, Time
from jaxepi.model.spec import Spec, Strategy
from jaxepi.strata import Value

# The optimiser's own allowance. It judges the cases that are closer than this.
_ALLOWED = 1e-5


def broken_at_start(spec: Spec, strategy: Strategy) -> str | None:
    """Why a path constraint fails at time zero whatever this strategy does, if one does."""
    structure = spec.structure
    definitions = tuple((name, _at_zero(value)) for name, value in structure.definitions)
    given = {**spec.parameters, **spec.initial, **spec.held, **strategy.set}
    values = _extended({n: v for n, v in given.items() if n not in strategy.optimize}, ())
    for named in (definitions, structure.derived_initial, definitions):
        values = _extended(values, named)
    for name, rule in structure.constraints:
        left, right = (_value(_at_zero(side), values) for side in (rule.left, rule.right))
        if rule.kind != "path" or left is None or right is None:
            continue
        if left - right > _ALLOWED * max(abs(left), abs(right)):
            return (
                f"the constraint '{name}' ({rule.text}) is infeasible: it is already broken at "
                f"time zero, where it needs {left:.6g} <= {right:.6g}, and no control can change "
                "the initial state."
            )
    return None


def compartment_limits(spec: Spec, strategy: Strategy) -> list[tuple[str, float]]:
    """The compartment and the level of each path constraint that is a plain cap or floor."""
    structure = spec.structure
    parameters = {name: strategy.set.get(name, value) for name, value in spec.parameters.items()}
    values = _extended(parameters, structure.definitions)
    return [
        (side.name, level)
        for _, rule in structure.constraints
        for side, other in ((rule.left, rule.right), (rule.right, rule.left))
        if rule.kind == "path" and isinstance(side, Name) and side.name in structure.compartments
        if (level := _value(other, values)) is not None
    ]


def _extended(values: Mapping[str, Value], named: Named) -> dict[str, float]:
    """Only single numbers: what depends on an array is left to the optimiser."""
    known = {name: value for name, value in values.items() if not isinstance(value, tuple)}
    for name, expression in named:
        if name not in known and (value := _value(expression, known)) is not None:
            known[name] = value
    return known


def _value(expression: Expression, values: Mapping[str, float]) -> float | None:
    try:
        return constant_value(expression, values)
    except ModelError:  # such as 0/0 at the start, which the solver reports if it matters
        return None


def _at_zero(expression: Expression) -> Expression:
    if isinstance(expression, Apply):
        return Apply(expression.function, tuple(map(_at_zero, expression.arguments)))
    return Number(0.0) if isinstance(expression, Time) else expression
