"""Reads the control problem: controls, costs, strategies and constraints."""

import math
import re
from collections.abc import Collection

from jaxepi.expressions.shapes import aligned, joined
from jaxepi.expressions.tree import Expression
from jaxepi.model.spec import ConstraintSpec, Control, Strategy
from jaxepi.modelfile.arrays import Array, read_array, read_fitting
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.scope import Scope, Varies
from jaxepi.modelfile.strata import read_over
from jaxepi.modelfile.values import SETTABLE, read_setting, read_target
from jaxepi.strata import INDEX, Axes, describe, flat
from jaxepi.text.spelling import normalize

_COMPARISON = re.compile(r"(<=?|>=?|==?|[≤⩽≦≥⩾≧])")
_INFINITE = {
    sign + word: -math.inf if sign == "-" else math.inf
    for sign in ("", "+", "-")
    for word in ("inf", "infinity", "∞")
}


class _Bound(Entry):
    def number(self, names: Collection[str], hint: str = "") -> float:
        written = self.value
        if isinstance(written, str) and written.strip() not in names:
            written = _INFINITE.get(normalize(written).replace(" ", "").lower(), written)
        if isinstance(written, float) and math.isinf(written):
            return written
        return super().number(names, hint)


def _may_be_infinite(entry: Entry) -> Entry:
    value = entry.value
    if isinstance(value, list):
        value = list(map(_may_be_infinite, value))
    elif isinstance(value, dict):
        value = {key: _may_be_infinite(part) for key, part in value.items()}
    return _Bound(entry.key, value, entry.place)


def read_control(entry: Entry, scope: Scope) -> Control:
    example = "{ bounds = [0, 1] }"
    keys = entry.table(f"a table such as {example}", ("bounds", "off", "over"))
    if "bounds" not in keys:
        raise entry.error(f"the control '{entry.key}' needs bounds, as in {example}.")
    ends = keys["bounds"].items("a list of 2 numbers, [lower, upper]")
    if len(ends) != 2:
        raise keys["bounds"].error(
            f"'bounds' must be a list of 2 numbers, [lower, upper], but has {len(ends)}."
        )
    parts = [*map(_may_be_infinite, ends), keys.get("off", Entry("off", 0.0, entry.place))]
    if "over" in keys:
        axes: Axes = read_over(keys["over"], scope.strata)
    else:
        axes = max((read_array(part, scope).axes for part in parts), key=len)
    scope.axes[entry.key] = axes
    lower, upper, off = (read_fitting(part, scope, Array(axes)) for part in parts)
    for low, high in zip(flat(lower), flat(upper), strict=True):
        if low > high:
            raise keys["bounds"].error(
                f"the bounds of '{entry.key}' are reversed: {low:g} is above {high:g}."
            )
        if math.isinf(low) and low == high:
            raise keys["bounds"].error(f"the bounds of '{entry.key}' hold no finite value.")
    return Control((lower, upper), off)


def read_costs(
    objective: dict[str, Entry], scope: Scope
) -> tuple[Expression | None, Expression | None]:
    """The running and the terminal cost."""
    running = scope.read(objective["running"], "a cost") if "running" in objective else None
    terminal = None
    if entry := objective.get("terminal"):
        terminal = scope.read(entry, "a cost")
        refuse_controls(terminal, "the terminal cost", entry, scope)
    return running, terminal


def refuse_controls(expression: Expression, subject: str, entry: Entry, scope: Scope) -> None:
    if scope.varies(expression, entry) & Varies.CONTROL:
        raise entry.error(
            f"{subject} is taken at one instant, so it cannot depend on "
            f"{scope.culprit(expression, Varies.CONTROL)}."
        )


def read_strategy(entry: Entry, scope: Scope) -> Strategy:
    if not entry.key or not entry.key.isprintable():
        raise entry.error("a strategy needs a name that can be printed.")
    if isinstance(entry.value, list):
        keys = {"optimize": entry}
    else:
        expected = "a list of controls, or { optimize = [...], set = { ... } }"
        keys = entry.table(expected, ("optimize", "set"))
    listed = keys.get("optimize")
    optimize = listed.members(scope.of_kind("control"), "a control") if listed else ()
    if not optimize and not scope.decides:
        raise entry.error(f"the strategy '{entry.key}' has no control to optimise.")
    settings = keys["set"].table("a table such as { beta = 0.3 }") if "set" in keys else {}
    for name, setting in settings.items():
        if name.partition("[")[0].strip() in optimize:
            raise setting.error(f"the strategy '{entry.key}' both sets and optimises '{name}'.")
    settable = scope.of_kind(*SETTABLE)
    return Strategy(
        optimize, {name: read_setting(item, scope, settable) for name, item in settings.items()}
    )


def read_constraint(entry: Entry, scope: Scope) -> ConstraintSpec:
    keys = entry.table('a table such as { path = "I <= 0.1" }', ("path", "total", "final"))
    if len(keys) != 1:
        raise entry.error("a constraint has exactly one of the keys path, total and final.")
    [(kind, inequality)] = keys.items()
    advice = "Write a range as two constraints. Only a final constraint can be an equality."
    left, right, sign, _ = read_comparison(
        inequality, scope, "a constraint", advice, kind == "final"
    )
    varies = [scope.varies(side, inequality) for side in (left, right)]
    if not (varies[0] | varies[1]) & (Varies.STATE | Varies.CONTROL):
        raise inequality.error("this constraint involves no compartment or control.")
    if kind == "total" and all(varies):
        raise inequality.error(
            "one side of a total is integrated, and the other may use only parameters."
        )
    if kind == "final":
        for side in (left, right):
            refuse_controls(side, "a final constraint", inequality, scope)
    return ConstraintSpec(kind, left, right, plain_text(inequality), equal=sign[0] == "=")


def plain_text(entry: Entry) -> str:
    return " ".join(normalize(str(entry.value)).split())


def read_comparison(
    entry: Entry, scope: Scope, subject: str, advice: str, may_be_equal: bool = False
) -> tuple[Expression, Expression, str, Axes]:
    """The lesser side, the greater, the sign between them, and their axes."""
    text = entry.text('an inequality in quotes, such as "I <= 0.1"')
    # Not within a label, which may be "<5", nor within the brackets of an `if`.
    bare = re.sub(INDEX, lambda labels: " " * len(labels[0]), text)
    signs = [
        sign
        for sign in _COMPARISON.finditer(bare)
        if bare.count("(", 0, sign.start()) == bare.count(")", 0, sign.start())
    ]
    parts = [text[: signs[0].start()], signs[0][0], text[signs[0].end() :]] if signs else []
    if len(signs) != 1 or (parts[1][0] == "=" and not may_be_equal):
        raise entry.error(f"{subject} needs exactly one '<=' or '>='. {advice}")
    sides = [scope.read_shaped(entry, part) for part in parts[::2]]
    with entry.blamed():
        axes = joined([side.axes for side in sides], scope.strata)
    left, right = (aligned(side, axes) for side in sides)
    sign = normalize(parts[1])
    return (right, left, sign, axes) if sign[0] == ">" else (left, right, sign, axes)


def read_decision(entry: Entry, scope: Scope) -> tuple[float, float]:
    example = "{ bounds = [0, 1] }"
    keys = entry.table(f"a table such as {example}", ("bounds",))
    is_horizon = entry.key == "horizon" and entry.key not in scope.names
    if not is_horizon:
        name, axes = read_target(entry, scope, scope.of_kind(*SETTABLE))
        if scope.names[name] == "control":
            raise entry.error(f"'{name}' is a control. To choose one number, make it a parameter.")
        if axes:
            raise entry.error(
                f"a decision is one number, but '{name}' is {describe(axes)}. Name a group, as in "
                f'"{name}[{", ".join(axis.labels[0] for axis in axes)}]".'
            )
    if "bounds" not in keys:
        raise entry.error(f"the decision '{entry.key}' needs bounds, as in {example}.")
    lower, upper = keys["bounds"].numbers(scope.names, ("lower", "upper"))
    if lower > upper:
        raise entry.error(
            f"the bounds of '{entry.key}' are reversed: {lower:g} is above {upper:g}."
        )
    if lower < 0 and (is_horizon or scope.names[name] == "compartment"):
        raise entry.error(f"'{entry.key}' cannot be negative, but its lower bound is {lower:g}.")
    return lower, upper
