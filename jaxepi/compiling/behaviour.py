"""What a subclass of `Model` computes just now, as a key for compiled code."""

from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from typing import Any
from zlib import crc32

import jax
import jax.numpy as jnp

from jaxepi.compiling.snapshot import snapshot
from jaxepi.errors import ModelError
from jaxepi.model.base import Model, Scalar, evaluate_all
from jaxepi.model.event import evaluate_events, events_of, moves_of
from jaxepi.model.flows import Flow
from jaxepi.model.goal import sense
from jaxepi.tracing.program import closes_over_tracers, identify, trace_with_shapes

_REMEMBERED = 64
_known: OrderedDict[Hashable, tuple[Any, Hashable]] = OrderedDict()


def behaviour(model: Model) -> Hashable | None:
    """`None` if its code reads traced values that are not its own, and so must not be cached."""
    before, found = _known.get(_form(model), (None, None))
    if before is not None and before == snapshot(model):
        return found
    program, shapes = trace_with_shapes(_all_methods, model, jnp.zeros(()))
    if closes_over_tracers(program):
        return None
    described = model.infected, model.horizon, model.controls, model.strategies, model.axes
    kinds: list = [(name, rule.kind, rule.equal) for name, rule in model.constraints.items()]
    kinds.append(sense(model))
    for name, event in events_of(model).items():
        kinds.append((name, event.when is None, [*event.set]))
    found = identify(program), jax.tree.structure(shapes), repr(kinds), _exact(described)
    remember(model, found)
    return found


def remember(model: Model, found: Hashable) -> None:
    """Call after tracing, which may itself have changed what the model's code can reach."""
    _known[_form(model)] = snapshot(model), found
    while len(_known) > _REMEMBERED:
        _known.popitem(last=False)


def _form(model: Model) -> Hashable:
    leaves, tree = jax.tree.flatten(model)
    return tree, tuple(getattr(leaf, "shape", None) for leaf in leaves)


def _all_methods(model: Model, t: Scalar) -> Any:
    x, u = model.initial_state(), model.held
    flows = list(map(_as_numbers, model._flows(t, x, u)))
    found = [x, model.jumps(), flows, evaluate_all(model, t, x, u), model.terminal_cost(t, x)]
    found += [*evaluate_events(model, t, x), model._outputs(t, x, u)]
    for name in events_of(model):
        found += map(_as_numbers, moves_of(model, name, t, x, jnp.array(True)))
    with suppress(ModelError):  # only R0 needs these
        found.append(model.new_infections(t, x, u))
    return found


def _as_numbers(flow: Flow) -> list:
    """Return all that a stochastic run reads of a flow. The equations alone do not tell it."""
    names = repr([[(end.name, end.index) for end in side] for side in (flow.sources, flow.targets)])
    return [crc32(names.encode()) >> 1, flow.rate, *(e.count for e in flow.sources + flow.targets)]


def _exact(described: Any) -> str:
    with jnp.printoptions(threshold=2**62, floatmode="unique"):
        return repr(described)
