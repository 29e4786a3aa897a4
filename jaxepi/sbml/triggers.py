"""When an SBML trigger becomes true: on dates, which controls can cross, or on a condition."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Name, Number, Time, walk
from jaxepi.sbml.algebra import ONE, ZERO, call, difference, negated, parts, substituted, total
from jaxepi.sbml.document import unsupported
from jaxepi.sbml.mathml import as_condition, either, joined, opposite
from jaxepi.sbml.quantities import Quantities

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_MOST_CASES = 1000
_NEVER = Number(-1.0)  # a date before the start


class Firing(NamedTuple):
    """One way in which a trigger becomes true: on the dates `at`, or `when` a comparison does."""

    at: tuple[Expression, ...] = ()
    every: Expression | None = None
    when: Expression | None = None
    provided: tuple[Expression, ...] = ()  # what must also hold then
    just_after: bool = False  # the trigger is `time > date`


class _Timed(NamedTuple):
    """The time, or its remainder by a period, compared with what never changes."""

    sign: str
    date: Expression
    period: Expression | None


def _timed(known: Quantities, condition: Expression) -> _Timed | None:
    if not (isinstance(condition, Apply) and (sign := condition.function) in COMPARISONS):
        return None
    left, right = condition.arguments
    for clock, own, date in ((left, sign, right), (right, _MIRRORED[sign], left)):
        match clock:
            case Time() if not known.changes(date):
                return _Timed(own, date, None)
            case Apply("mod", (Time(), period)) if not known.changes(total([date, period])):
                return _Timed(own, date, period)
    return None


def _is_instant(known: Quantities, condition: Expression) -> bool:
    is_equality = isinstance(condition, Apply) and condition.function == "=="
    return is_equality and bool(Time() in parts(condition, "==") or _timed(known, condition))


def _cases(known: Quantities, condition: Expression) -> list[list[Expression]]:
    """Alternatives, each a list of what must hold. Only those with instants are told apart."""
    whole = as_condition(condition)
    if whole.function in COMPARISONS or not any(_is_instant(known, n) for n in walk(whole)):
        return [[whole]]
    inner = [_cases(known, part) for part in whole.arguments]
    combined = (list(itertools.chain(*each)) for each in itertools.product(*inner))
    found = itertools.chain(*inner) if whole.function == "or" else combined
    if len(cases := list(itertools.islice(found, _MOST_CASES + 1))) > _MOST_CASES:
        raise unsupported(f"a trigger with more than {_MOST_CASES:,} alternatives")
    return cases


def _slides(known: Quantities, expression: Expression) -> bool:
    """Whether it moves with the time, and not only in jumps."""
    match expression:
        case Name(name):
            return known.is_assigned(name) and _slides(known, known.rule(name))
        case Apply(function, arguments) if function != "floor":
            return any(_slides(known, part) for part in arguments[function == "if" :])
    return isinstance(expression, Time)


def _gap(known: Quantities, condition: Expression) -> Expression:
    """Return a number that is negative just where the condition fails, and can be located."""
    whole = as_condition(condition)
    if whole.function in ("and", "or"):
        gaps = (_gap(known, part) for part in whole.arguments)
        return call("min" if whole.function == "and" else "max", *gaps)
    left, right = whole.arguments
    if whole.function in ("==", "!=") and _slides(known, whole):
        raise unsupported("a trigger that turns on an equality in time, unless that names a date")
    if whole.function in ("==", "!=") or not known.drifts(whole):
        return either(whole, ONE, negated(ONE))
    gap = difference(left, right) if whole.function[0] == ">" else difference(right, left)
    if whole.function in ("<", ">"):
        return either(call("==", left, right), negated(ONE), gap)
    # A part that rests at zero would hide the slope of the part that crosses.
    return gap if _slides(known, whole) else either(call("==", left, right), ONE, gap)


def _can_hold(condition: Expression) -> bool:
    """Return whether some values of the parameters and the state may make a condition true."""
    whole = as_condition(condition)
    if whole.function in COMPARISONS:
        return constant_value(whole, {}) in (None, True)
    return (all if whole.function == "and" else any)(map(_can_hold, whole.arguments))


def _after_start(date: Expression, otherwise: Expression = _NEVER) -> Expression:
    """Return the date if it is after zero. Parameters may be set, so they decide in the run."""
    if (value := constant_value(date, {})) is None:
        return either(call(">", date, ZERO), date, otherwise)
    return date if value > 0 else otherwise


def _onset(known: Quantities, trigger: Apply) -> Firing:
    """Return when a trigger that holds for a while starts to do so."""
    conditions = list(parts(trigger, "and"))
    timed = [t if (t := _timed(known, c)) and t.period is None else None for c in conditions]
    starts = [each for each in timed if each and each.sign[0] == ">"]
    others = [(c, ends) for c, ends in zip(conditions, timed, strict=True) if ends not in starts]
    if len(starts) == 1 and all(
        ends.sign[0] == "<" if ends else not known.changes(c) for c, ends in others
    ):
        provided = tuple(c for c, _ in others)
        return Firing((starts[0].date,), provided=provided, just_after=starts[0].sign == ">")
    if trigger.function in ("<", "<=", ">", ">="):
        return Firing(when=trigger)
    return Firing(when=call(">=", _gap(known, trigger), ZERO))


def _later_firings(known: Quantities, trigger: Apply) -> Iterator[Firing]:
    """Yield the ways in which a trigger becomes true once the run has started."""
    lasting: list[Expression] = []
    instants: dict[tuple, list[Expression]] = {}
    moving: list[Firing] = []
    for case in _cases(known, trigger):
        if (instant := next((c for c in case if _is_instant(known, c)), None)) is None:
            lasting.append(joined("and", case))
            continue
        provided = tuple(c for c in case if c is not instant)
        if (timed := _timed(known, instant)) is None:  # a date that events or rules move
            sides = sorted(parts(instant, "=="), key=lambda side: side != Time())
            moving.append(Firing(when=call(">=", *sides), provided=provided))
            continue
        _, date, period = timed
        if period is not None:
            in_range = call(">=", date, ZERO), call("<", date, period)
            provided += tuple(c for c in in_range if not constant_value(c, {}))
        if (first := _after_start(date, period or _NEVER)) != _NEVER:
            instants.setdefault((provided, period), []).append(first)
    already = tuple(map(opposite, lasting))  # a trigger that holds cannot become true
    for (provided, period), dates in instants.items():
        yield Firing(tuple(dict.fromkeys(dates)), period, provided=provided + already)
    yield from (each._replace(provided=each.provided + already) for each in moving)
    if lasting and known.changes(rest := as_condition(joined("or", lasting))):
        onset = _onset(known, rest)
        if onset.at and not onset.just_after:
            onset = onset._replace(at=(_after_start(onset.at[0]),))
        if onset.when or _can_hold(call(">=", *onset.at, ZERO)):
            yield onset


def firings(known: Quantities, trigger: Apply, initial_value: bool) -> list[Firing]:
    """List the ways in which a trigger becomes true. Before time zero it has `initial_value`."""
    found = list(_later_firings(known, trigger))
    if not initial_value:
        at_zero = substituted(trigger, lambda leaf: ZERO if isinstance(leaf, Time) else leaf)
        found.append(Firing((ZERO,), provided=(at_zero,)))
    return [each for each in found if all(map(_can_hold, each.provided))]


def on_its_dates(known: Quantities, trigger: Apply, just_after: bool) -> Firing:
    """Return those firings of a condition such as `time >= 5 and X > 1` that fall on its dates."""
    signs = {">": ">=", "<=": "<"} if just_after else {">=": ">", "<": "<="}
    dates = []

    def beside(condition: Expression) -> Expression:
        """Return the condition as it is just after the present time, or else just before."""
        whole = as_condition(condition)
        if whole.function not in COMPARISONS:
            return call(whole.function, *map(beside, whole.arguments))
        if (timed := _timed(known, whole)) is None or timed.period or timed.sign not in signs:
            return whole
        if timed.sign[0] == ">":
            dates.append(timed.date if just_after else _after_start(timed.date))
        return call(signs[timed.sign], Time(), timed.date)

    before, after = (trigger, beside(trigger)) if just_after else (beside(trigger), trigger)
    at = tuple(date for date in dict.fromkeys(dates) if _can_hold(call(">=", date, ZERO)))
    return Firing(at, provided=(after, opposite(before)), just_after=just_after)


def dates_in(known: Quantities, trigger: Apply) -> list[Firing]:
    """Return the dates on which the parts of a trigger that compare the time can turn."""
    dates: dict[Expression | None, list[Expression]] = {}
    for timed in filter(None, (_timed(known, node) for node in walk(trigger))):
        if _can_hold(call(">", timed.date, ZERO)):
            dates.setdefault(timed.period, [ZERO] if timed.period else []).append(timed.date)
    return [Firing(tuple(dict.fromkeys(at)), period) for period, at in dates.items()]
