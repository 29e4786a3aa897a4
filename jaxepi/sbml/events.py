"""SBML's events, as the entries of `[events]`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxepi.expressions.tree import Expression, Name, Number
from jaxepi.sbml.algebra import ONE, ZERO, total
from jaxepi.sbml.document import unsupported
from jaxepi.sbml.mathml import as_condition, either, joined
from jaxepi.sbml.quantities import Quantities, with_mathematics
from jaxepi.sbml.triggers import Crossing, firings

_MOMENT = Number(1e-9)


class Event(NamedTuple):
    name: str
    timing: dict[str, Sequence[Expression]]  # by key; empty if it never fires
    settings: dict[str, Expression]
    origin: Any


def _only_if(conditions: Sequence[Expression], values: dict[str, Expression]) -> dict:
    holds = joined("and", list(conditions))
    return {k: either(holds, v, Name(k)) if conditions else v for k, v in values.items()}


def _entries(known: Quantities, event: Any, values: dict[str, Expression]) -> Iterator[tuple]:
    trigger = as_condition(known.read.any(event.getTrigger().getMath(), {}))
    holds = known.evaluated(known.at_start(either(trigger, ONE, ZERO)))
    if holds and not event.getTrigger().getInitialValue():
        yield {"at": [ZERO]}, _only_if([trigger], values)
    for found in firings(known, trigger):
        if isinstance(found, Crossing):
            yield {"when": [found.when]}, _only_if(found.provided, values)
            continue
        # With `time > date`, a species still has its old value on the date itself.
        later = found.just_after and any(known.follows(name, set(values)) for name in known.species)
        timing = {"at": [total([date, _MOMENT]) if later else date for date in found.at]}
        every = {} if found.every is None else {"every": [found.every]}
        yield timing | every, _only_if(found.provided, values)


def events_of(known: Quantities) -> Iterator[Event]:
    for number, event in enumerate(known.model.getListOfEvents(), 1):
        name = event.getId() or f"event_{number}"
        if event.isSetDelay() and known.read.number(event.getDelay().getMath()) != ZERO:
            raise unsupported(f"delays, such as that of the event '{name}'")
        assignments = with_mathematics(event.getListOfEventAssignments())
        given = {known.name(a.getVariable()): a for a in assignments}
        values = {target: known.value_for(target, a.getMath()) for target, a in given.items()}
        if values and event.isSetTrigger():
            for k, entry in enumerate(list(_entries(known, event, values)) or [({}, {})]):
                yield Event(known.unused(f"{name}_{k + 1}") if k else name, *entry, event)  # type: ignore[call-arg]
