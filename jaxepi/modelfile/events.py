"""Reads [events]: when each fires, and what it does."""

from jaxepi.expressions.shapes import lacking
from jaxepi.expressions.tree import Apply, Expression, Number
from jaxepi.model.spec import EventSpec
from jaxepi.modelfile.control import plain_text, read_comparison, refuse_controls
from jaxepi.modelfile.dynamics import read_flow
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.scope import Scope, Varies
from jaxepi.strata import Axes, describe

_EXAMPLE = '{ at = 30, move = "S -> V: 0.5 * S" }'


def read_event(entry: Entry, scope: Scope) -> EventSpec:
    keys = entry.table(f"a table such as {_EXAMPLE}", ("at", "every", "when", "move", "set"))
    if not entry.key or not entry.key.isprintable():
        raise entry.error("an event needs a name that can be printed.")
    if ("when" in keys) == ("at" in keys or "every" in keys):
        raise entry.error("an event has either dates ('at', 'every') or a condition ('when').")
    dates, moves = (_one_or_more(keys.get(key)) for key in ("at", "move"))
    settings = keys["set"].table("a table such as { closed = 1 }") if "set" in keys else {}
    if not (moves or settings):
        raise entry.error(f"the event '{entry.key}' does nothing: give it 'move' or 'set'.")
    if "at" in keys and not dates:
        raise keys["at"].error("'at' lists no date.")
    gap, strict, axes = _condition(keys["when"], scope) if "when" in keys else (None, False, ())

    def within(whole: Axes, part: Entry, expression: Expression) -> tuple[int, ...]:
        refuse_controls(expression, "an event", part, scope)
        if not set(axes) <= set(whole):
            raise part.error(
                f"each group fires by itself, as the condition is {describe(axes)}, but this is "
                f"{describe(whole)}. For one condition, add up its groups with sum(...)."
            )
        return lacking(axes, whole)

    flows = [(*read_flow(move, scope, "move", "amount"), move) for move in moves]
    values = {name: _setting(setting, scope) for name, setting in settings.items()}
    for flow, _, move in flows:
        if both := {end.name for end in flow.sources + flow.targets} & set(values):
            raise move.error(f"this event both sets '{both.pop()}' and moves people there.")
    return EventSpec(
        at=tuple(_date(date, scope) for date in dates),
        every=_date(keys["every"], scope) if "every" in keys else None,
        gap=gap,
        strict=strict,
        moves=tuple(flow for flow, *_ in flows),
        settings=tuple(values.items()),
        lacking_in_moves=tuple(within(whole, move, flow.rate) for flow, whole, move in flows),
        lacking_in_settings=tuple(
            (name, within(scope.axes[name], settings[name], values[name])) for name in values
        ),
        axes=axes,
        text=(_timing(keys, dates), _effects(moves, settings)),
    )


def _one_or_more(entry: Entry | None) -> list[Entry]:
    return [] if entry is None else entry.value if isinstance(entry.value, list) else [entry]


def _condition(entry: Entry, scope: Scope) -> tuple[Expression, bool, Axes]:
    advice = 'For two at once write "min(I - 50, t - 20) >= 0", and for either use max.'
    lesser, greater, sign, axes = read_comparison(entry, scope, "a condition", advice)
    gap = Apply("+", (greater, Apply("neg", (lesser,))))
    refuse_controls(gap, "an event", entry, scope)
    if not scope.varies(gap, entry) and not scope.latch_in(gap):
        raise entry.error("this condition never changes: it has no compartment, and no time.")
    return gap, sign in ("<", ">"), axes


def _setting(entry: Entry, scope: Scope) -> Expression:
    if "[" in entry.key:
        raise entry.error("an event sets a whole array. Weight its groups by an array parameter.")
    name = entry.member(
        entry.key, scope.of_kind("parameter", "compartment"), "a parameter or compartment"
    )
    return scope.read(entry, f"the new value of '{name}'", scope.axes[name])


def _date(entry: Entry, scope: Scope) -> Expression:
    date, axes = scope.read_shaped(entry)
    varies = scope.varies(date, entry)
    if varies or axes or scope.latch_in(date):
        culprit = scope.culprit(date, varies & ~Varies.NONLINEARLY) if varies else ""
        fault = f"depends on {culprit}" if varies else f"is {describe(axes)}"
        fault = fault if varies or axes else f"uses '{scope.latch_in(date)}', which an event sets"
        raise entry.error(
            f"'{entry.key}' must be one number that is known at the start, but it {fault}. "
            'Write a condition instead, as in when = "t >= start".'
        )
    if isinstance(date, Number) and (date.value <= 0 if entry.key == "every" else date.value < 0):
        least = "positive" if entry.key == "every" else "zero or later"
        raise entry.error(f"'{entry.key}' must be {least}, not {date.value:g}.")
    return date


def _timing(keys: dict[str, Entry], dates: list[Entry]) -> str:
    if "when" in keys:
        return f"when {plain_text(keys['when'])}"
    every = f", then every {plain_text(keys['every'])}" if "every" in keys else ""
    return f"at {', '.join(map(plain_text, dates)) or 0}{every}"


def _effects(moves: list[Entry], settings: dict[str, Entry]) -> str:
    assigned = (f"{name} = {plain_text(value)}" for name, value in settings.items())
    return "; ".join([*map(plain_text, moves), *assigned])
