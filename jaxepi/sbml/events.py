"""SBML's events. A trigger that only waits for a time is a date, which controls can cross."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Name, Number, Time
from jaxepi.sbml.algebra import ONE, ZERO, call, difference, negated, parts
from jaxepi.sbml.document import unsupported
from jaxepi.sbml.mathml import as_condition, either, joined
from jaxepi.sbml.quantities import Quantities, with_mathematics

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class Event(NamedTuple):
    name: str
    key: str  # "at" or "when"
    timing: Expression
    settings: dict[str, Expression]
    origin: Any


def _of_time(known: Quantities, condition: Expression) -> tuple[str, Expression] | None:
    """The sign and the date, if it compares the time with what never changes."""
    match condition:
        case Apply(sign, (Time(), date)) if sign in COMPARISONS and not known.changes(date):
            return sign, date
        case Apply(sign, (date, Time())) if sign in COMPARISONS and not known.changes(date):
            return _MIRRORED[sign], date
    return None


def _gap(known: Quantities, condition: Expression) -> Expression:
    """Positive where the condition holds, and continuous if it can be."""
    whole = as_condition(condition)
    if whole.function in ("and", "or"):
        gaps = (_gap(known, part) for part in whole.arguments)
        return call("min" if whole.function == "and" else "max", *gaps)
    left, right = whole.arguments
    if (timed := _of_time(known, whole)) and timed[0] == "==":
        return difference(Time(), timed[1])
    if whole.function in ("==", "!=") or not known.drifts(whole):
        return either(whole, ONE, negated(ONE))
    return difference(left, right) if whole.function[0] == ">" else difference(right, left)


def _timing(known: Quantities, trigger: Apply) -> tuple[str, Expression, list[Expression]]:
    """The key, its value, and what must also hold on a date."""
    conditions = list(parts(trigger, "and"))
    timed = [_of_time(known, condition) for condition in conditions]
    starts = [k for k, each in enumerate(timed) if each and each[0] in (">", ">=", "==")]
    others = [(c, timed[k]) for k, c in enumerate(conditions) if k not in starts]
    if len(starts) == 1 and all(
        ends[0][0] == "<" if ends else not known.changes(c) for c, ends in others
    ):
        return "at", timed[starts[0]][1], [c for c, _ in others]  # type: ignore[index]
    if trigger.function in ("<", "<=", ">", ">="):
        return "when", trigger, []
    return "when", call(">", _gap(known, trigger), ZERO), []


def events_of(known: Quantities) -> Iterator[Event]:
    for number, event in enumerate(known.model.getListOfEvents(), 1):
        name = event.getId() or f"event_{number}"
        if event.isSetDelay() and known.read.number(event.getDelay().getMath()) != ZERO:
            raise unsupported(f"delays, such as that of the event '{name}'")
        assignments = with_mathematics(event.getListOfEventAssignments())
        given = {known.name(a.getVariable()): a for a in assignments}
        values = {target: known.value_for(target, a.getMath()) for target, a in given.items()}
        if not values or not event.isSetTrigger():
            continue

        def only_if(conditions: list[Expression], values: dict = values) -> dict[str, Expression]:
            holds = joined("and", conditions)
            return {k: either(holds, v, Name(k)) if conditions else v for k, v in values.items()}

        trigger = as_condition(known.read.any(event.getTrigger().getMath(), {}))
        key, timing, also = _timing(known, trigger)
        holds = known.evaluated(known.at_start(either(trigger, ONE, ZERO)))
        if holds and not event.getTrigger().getInitialValue():
            yield Event(f"{name}_at_start", "at", ZERO, only_if([trigger]), event)
        never = isinstance(timing, Number) and timing.value < 0
        if known.changes(trigger) and not (key == "at" and (holds or never)):
            yield Event(name, key, timing, only_if(also), event)
