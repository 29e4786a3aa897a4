"""SBML's events, as the entries of `[events]`.

The events of a model file that fall on one instant fire in turn, and each sees what the last did.
In SBML they are all triggered first. Each may take its values then (`useValuesFromTriggerTime`),
and one that is not `persistent` is cancelled if another makes its trigger false before its turn.

So an event that another can disturb is written in two stages. The first, under the event's own
name, stands ahead of all that act: it only notes in parameters that the event is due, and its
values. The second, `ID_applied`, makes the changes if the event is still due.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxepi.expressions.tree import Apply, Expression, Name, Number
from jaxepi.sbml.algebra import ONE, ZERO, call, parts, total
from jaxepi.sbml.document import unsupported
from jaxepi.sbml.mathml import as_condition, either, joined
from jaxepi.sbml.quantities import Quantities, with_mathematics
from jaxepi.sbml.triggers import Firing, dates_in, firings, on_its_dates

Settings = dict[str, Expression]
_MOMENT = Number(1e-9)


class Event(NamedTuple):
    name: str
    timing: dict[str, Sequence[Expression]]  # by key; empty if it never fires
    settings: Settings
    origin: Any


def _only_if(conditions: Sequence[Expression], values: Settings) -> Settings:
    holds = joined("and", list(conditions))
    return {k: either(holds, v, Name(k)) if conditions else v for k, v in values.items()}


class _SbmlEvent:
    """An event of the SBML model, and the settings of its stages."""

    def __init__(self, known: Quantities, element: Any, number: int) -> None:
        self.known, self.element, self.number = known, element, number
        self.name = element.getId() or f"event_{number}"
        if element.isSetDelay() and known.read.number(element.getDelay().getMath()) != ZERO:
            raise unsupported(f"delays, such as that of the event '{self.name}'")
        assignments = with_mathematics(element.getListOfEventAssignments())
        given = {known.name(a.getVariable()): a.getMath() for a in assignments}
        self.values = {target: known.value_for(target, node) for target, node in given.items()}
        self.firings: list[Firing] = []
        self.is_inert = not (self.values and element.isSetTrigger())
        if not self.is_inert:
            trigger = element.getTrigger()
            self.trigger: Apply = as_condition(known.read.any(trigger.getMath(), {}))
            self.firings = firings(known, self.trigger, trigger.getInitialValue())
            self.persistent = trigger.getPersistent() or not trigger.isSetPersistent()
        # Level 2 has no such attribute before its version 4, and then means true.
        self.early = (
            element.getUseValuesFromTriggerTime() or not element.isSetUseValuesFromTriggerTime()
        )
        self.due = ""  # the parameter that is 1 between its stages, if it has two
        self.kept: dict[str, str] = {}  # by target, the parameter that keeps its new value
        self.cancels: list[_SbmlEvent] = []
        self.awaits_dated = False  # a dated event can act while its condition waits in turn

    def changes(self, expression: Expression) -> bool:
        return not self.known.inputs(expression).isdisjoint(self.values)

    def guard_against(self, others: Sequence["_SbmlEvent"]) -> None:
        """Give this event two stages if another can change its outcome before its turn."""
        for other in others:
            pairs = itertools.product(other.firings, self.firings)
            met = [(a, b) for a, b in pairs if self._can_follow(a, b, other.number < self.number)]
            if other is self or not met:
                continue
            stale = [k for k, value in self.values.items() if self.early and other.changes(value)]
            cancelled = not self.persistent and other.changes(self.trigger)
            if stale or cancelled or any(other.changes(c) for _, b in met for c in b.provided):
                self.due = self.due or self._parameter("due")
                self.kept |= {k: self._parameter(k) for k in stale if k not in self.kept}
                self.awaits_dated |= any(a.at and b.when for a, b in met)
                other.cancels += [self] * cancelled

    def _can_follow(self, other: Firing, own: Firing, is_later_in_file: bool) -> bool:
        """Return whether another firing can act between the triggering of `own` and its turn."""
        if other.when and own.when:
            return is_later_in_file
        if when := other.when or own.when:
            waits = bool(own.when) or own.just_after
            return "t" in self.known.inputs(when) and (is_later_in_file or waits)
        dates = *other.at, *own.at
        fixed = not (other.every or own.every) and all(isinstance(d, Number) for d in dates)
        apart = other.just_after != own.just_after or (fixed and set(other.at).isdisjoint(own.at))
        return is_later_in_file and not apart

    def _parameter(self, role: str) -> str:
        name = self.known.unused(f"{self.name}_{role}")
        self.known.local[name] = 0.0
        return name

    def noted(self, firing: Firing) -> Settings:
        """Return the settings of the first stage."""
        notes = {self.due: ONE} | {name: self.values[k] for k, name in self.kept.items()}
        if not (self.awaits_dated and firing.when):
            return _only_if(firing.provided, notes)
        # It may have been noted on its date already, and even cancelled since.
        holds = [] if self.persistent else [self.trigger]
        return _only_if([call("==", Name(self.due), ZERO), *holds, *firing.provided], notes)

    def applied(self, firing: Firing) -> Settings:
        """Return the settings of the second stage, or of the only one."""
        fresh = _only_if(firing.provided, self._with_cancellations(self.values))
        if not self.due:
            return fresh
        values = self._with_cancellations(self.values | {k: Name(v) for k, v in self.kept.items()})
        # With `time == 5 and X > 1`, an earlier event of that date may be what raises X.
        second_chance = firing.at not in ((), (ZERO,)) and firing.provided
        is_due = call("==", Name(self.due), ONE)
        return {
            k: either(is_due, value, fresh[k] if second_chance else Name(k))
            for k, value in values.items()
        } | {self.due: ZERO}

    def _with_cancellations(self, values: Settings) -> Settings:
        settings = dict(values)
        for other in self.cancels:
            touched = [part for part in parts(other.trigger, "and") if self.changes(part)]
            still_holds = self.known.written_out(joined("and", touched), values)
            settings[other.due] = either(still_holds, Name(other.due), ZERO)
        return settings


def _stages(
    known: Quantities, events: Sequence[_SbmlEvent]
) -> Iterator[tuple[_SbmlEvent, str, Firing, Settings]]:
    """Yield the entries in the order in which those of one instant must fire."""
    # With `time > date`, a species still has its old value on the date itself.
    strict = [event for event in events if any(firing.just_after for firing in event.firings)]
    is_delayed = any(event.changes(Name(name)) for event in strict for name in known.species)
    for just_after in (False, True):
        group = [
            (event, event.name + _suffix(firing, k), firing)
            for event in events
            for k, firing in enumerate(event.firings)
            if firing.just_after == just_after
        ]
        for event in events:
            if event.awaits_dated and (dated := on_its_dates(known, event.trigger, just_after)).at:
                yield event, f"{event.name}_on_date", dated, event.noted(dated)
        yield from ((e, name, firing, e.noted(firing)) for e, name, firing in group if e.due)
        for event, name, firing in group:
            if just_after and is_delayed:
                firing = firing._replace(at=(total([*firing.at, _MOMENT]),))
            elif event.awaits_dated and firing.when:  # the dated event may undo the condition
                firing = firing._replace(when=call(">=", Name(event.due), ONE))
            yield event, name + "_applied" * bool(event.due), firing, event.applied(firing)
    # These change nothing. They end a step on each date in a condition, which could else be
    # stepped over, as in `time >= 5 and time < 5.1 and X > 1`.
    for event in events:
        if any(firing.when for firing in event.firings):
            for dated in dates_in(known, event.trigger):
                yield event, f"{event.name}_dates", dated, {k: Name(k) for k in event.values}


def _suffix(firing: Firing, place: int) -> str:
    at_start = firing.at == (ZERO,) and not firing.just_after
    return "" if place == 0 else "_at_start" if at_start else f"_{place + 1}"


def events_of(known: Quantities) -> Iterator[Event]:
    elements = enumerate(known.model.getListOfEvents(), 1)
    events = [_SbmlEvent(known, element, number) for number, element in elements]
    for event in events:
        event.guard_against(events)
    taken = {event.name for event in events}
    for event, name, firing, settings in _stages(known, events):
        while name != event.name and name in taken:
            name += "_"
        taken.add(name)
        keys = {"at": firing.at, "every": [firing.every], "when": [firing.when]}
        timing = {key: part for key, part in keys.items() if part and part != [None]}
        yield Event(name, timing, settings, event.element)  # type: ignore[arg-type]
    yield from (Event(e.name, {}, {}, e.element) for e in events if not (e.firings or e.is_inert))
