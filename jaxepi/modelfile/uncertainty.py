"""Reads [uncertainty]: the distribution of each value that is drawn."""

import math
from collections.abc import Callable, Iterator

from jaxepi.model.spec import Distribution
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.scope import Scope
from jaxepi.modelfile.values import SETTABLE, read_target
from jaxepi.strata import element_names, find_element, shape_of

# Each distribution's arguments, and the condition on them in words and in code.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], str, Callable[..., bool]]] = {
    "uniform": (("low", "high"), "low < high", lambda low, high: low < high),
    "loguniform": (("low", "high"), "0 < low < high", lambda low, high: 0 < low < high),
    "normal": (("mean", "sd"), "sd > 0", lambda _, sd: sd > 0),
    "lognormal": (("mu", "sigma"), "sigma > 0", lambda _, sigma: sigma > 0),
    "triangular": (
        ("low", "mode", "high"),
        "low <= mode <= high and low < high",
        lambda low, mode, high: low <= mode <= high and low < high,
    ),
    "beta": (("a", "b"), "a > 0 and b > 0", lambda a, b: min(a, b) > 0),
    "gamma": (("shape", "scale"), "shape > 0 and scale > 0", lambda k, scale: min(k, scale) > 0),
}


def read_uncertainty(document: Document, scope: Scope) -> Iterator[tuple[str, Distribution]]:
    """A group's own distribution replaces its share of one that its array inherits."""
    entries = document.tables["uncertainty"]
    distributions = {name: _read_distribution(entry, scope) for name, entry in entries.items()}
    _check_drawn_once(document, scope)
    own = {find_element(written, scope.axes) for written in entries}
    divided = {name for name, index in own if index}
    for name, distribution in distributions.items():
        if name not in divided:
            yield name, distribution
            continue
        groups = element_names(name, shape_of(scope.axes[name]), scope.axes[name])
        for k, group in enumerate(groups):
            if find_element(group, scope.axes) not in own:
                yield group, _share(distribution, k, len(groups))


def _share(whole: Distribution, group: int, groups: int) -> Distribution:
    return Distribution("draws", whole.arguments[group::groups]) if whole.kind == "draws" else whole


def _check_drawn_once(document: Document, scope: Scope) -> None:
    for file in document.files:
        drawn = file.table("uncertainty")
        for written in (key for key in drawn if key in document.tables["uncertainty"]):
            name, index = find_element(written, scope.axes)
            if index and name in drawn:
                raise drawn[written].error(
                    f"all of '{name}' is uncertain already: give it or its groups."
                )


def _read_draws(entry: Entry) -> tuple[float, ...]:
    """One value after another; for an array, its entries draw by draw."""
    items = entry.items("a list of numbers")
    if not items:
        raise entry.error("there must be at least one draw.")
    draws = (_read_draws(i) if isinstance(i.value, list) else (i.number(()),) for i in items)
    return tuple(value for draw in draws for value in draw)


def _read_distribution(entry: Entry, scope: Scope) -> Distribution:
    name, axes = entry.key, scope.axes.get(entry.key, ())
    if scope.names.get(name) not in SETTABLE:
        name, axes = read_target(entry, scope, scope.of_kind(*SETTABLE))
    keys = entry.table("a table such as { uniform = [0.1, 0.5] }", (*_DISTRIBUTIONS, "draws"))
    if len(keys) != 1:
        raise entry.error(f"give '{entry.key}' exactly one distribution.")
    [(kind, listed)] = keys.items()
    if kind == "draws":
        draws, size = _read_draws(listed), math.prod(shape_of(axes))
        if len(draws) % size:
            raise listed.error(f"each draw of '{name}' needs {size} numbers.")
        return Distribution(kind, draws)
    labels, condition, holds = _DISTRIBUTIONS[kind]
    arguments = listed.numbers(scope.names, labels)
    if not holds(*arguments):
        raise listed.error(f"{kind} = [{', '.join(labels)}] needs {condition}.")
    starts_below_zero = kind in ("uniform", "triangular", "normal") and arguments[0] < 0
    if scope.names[name] == "compartment" and starts_below_zero:
        raise listed.error(f"this would make the initial value of '{entry.key}' negative.")
    return Distribution(kind, arguments)
