"""A file's equations with their numbers taken out, so that editing one compiles nothing."""

import dataclasses
import functools

from jaxepi.expressions.tree import Apply, Expression, Name, Named, Number
from jaxepi.model.spec import Claims, EventSpec, Structure

# How many arguments of these functions are values. The rest are axes, sizes and exponents.
_OPERANDS = {"@": 2} | dict.fromkeys(("^", "sum", "previous", "group", "expand", "spread"), 1)
# Each is an argument of every compiled call, so those of a long table stay in the program.
_MOST_LITERALS = 200


def literal_name(index: int) -> str:
    return f"#{index}"


@functools.lru_cache(maxsize=256)
def bare_structure(structure: Structure) -> tuple[Structure, tuple[float, ...]]:
    """Only what compiled code reads, and the numbers that its literals stood for."""
    literals: list[float] = []

    def lifted(expression: Expression) -> Expression:
        match expression:
            case Number(value) if len(literals) < _MOST_LITERALS:
                literals.append(value)
                return Name(literal_name(len(literals) - 1))
            case Apply("^", (base, power)) if not _is_whole(power):
                return Apply("^", (lifted(base), lifted(power)))
            case Apply(function, arguments):
                count = _OPERANDS.get(function, len(arguments))
                return Apply(function, (*map(lifted, arguments[:count]), *arguments[count:]))
        return expression

    def each(named: Named) -> Named:
        return tuple((name, lifted(expression)) for name, expression in named)

    def bare_event(event: EventSpec) -> EventSpec:
        return replace(
            event,
            at=tuple(map(lifted, event.at)),
            every=event.every and lifted(event.every),
            gap=event.gap and lifted(event.gap),
            moves=tuple(replace(move, rate=lifted(move.rate)) for move in event.moves),
            settings=each(event.settings),
            text=("", ""),
        )

    replace = dataclasses.replace
    bare = replace(
        structure,
        running=structure.running and lifted(structure.running),
        terminal=structure.terminal and lifted(structure.terminal),
        constraints=tuple(
            (name, replace(rule, left=lifted(rule.left), right=lifted(rule.right), text=""))
            for name, rule in structure.constraints
        ),
        flows=tuple(replace(flow, rate=lifted(flow.rate)) for flow in structure.flows),
        moves=tuple(
            replace(move, outside=lifted(move.outside), inside=lifted(move.inside))
            for move in structure.moves
        ),
        equations=each(structure.equations),
        new_infections=each(structure.new_infections),
        derived_initial=each(structure.derived_initial),
        definitions=each(structure.definitions),
        events=tuple((name, bare_event(event)) for name, event in structure.events),
        decisions=(),
        title="",
        controls=(),
        horizon=None,
        strategies=(),
        uncertainty=(),
        assumed=frozenset(),
        claims=Claims(),
    )
    return _interned(bare), tuple(literals)


def _is_whole(power: Expression) -> bool:
    return isinstance(power, Number) and float(power.value).is_integer()


@functools.lru_cache(maxsize=256)
def _interned(structure: Structure) -> Structure:
    """The first of its equals, which `jit` then recognises without comparing their trees."""
    return structure
