"""What a flow diagram shows, found by evaluating the model, so that any JAX code will do."""

from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.expressions.tree import Expression, dependencies
from jaxepi.model.base import Model, rates
from jaxepi.model.equations import as_written
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Values
from jaxepi.model.spec import Structure
from jaxepi.notation.formula import Term, product, terms, total


class Arrow(NamedTuple):
    source: str | None  # `None` is outside the system
    target: str | None
    controls: tuple[str, ...] = ()
    infectors: tuple[str, ...] = ()
    moves: bool = True  # or else the source only makes the target grow


@dataclass(frozen=True)
class FlowGraph:
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    arrows: list[Arrow]
    inferred: bool
    controlled: dict[str, tuple[str, ...]]  # controls that no inferred arrow accounts for
    rates: dict[Arrow, Expression]  # only where a file gives them


def flow_graph(model: Model) -> FlowGraph:
    # Unequal and positive, so that no term vanishes or cancels by accident.
    random = np.random.default_rng(0)
    x, u = (
        {name: jnp.asarray(random.uniform(0.2, 0.4, jnp.shape(v))) for name, v in named.items()}
        for named in (model.initial_state(), model.held)
    )
    inferred = not model.flows(0.0, x, u)
    arrows = _inferred(model, x, u) if inferred else _declared(model, x, u)
    controlled: dict[str, tuple[str, ...]] = {}
    for control in u if inferred else ():
        for name, rate in rates(model, 0.0, x, _scaled(u, control, np.nan)).items():
            shown = any(control in a.controls and name in (a.source, a.target) for a in arrows)
            if np.isnan(rate).any() and not shown:
                controlled[name] = (*controlled.get(name, ()), control)
    written = _rates(model.structure, arrows) if isinstance(model, FileModel) else {}
    infected = tuple(model.infected)
    return FlowGraph(model.compartments, infected, arrows, inferred, controlled, written)


def _rates(structure: Structure, arrows: list[Arrow]) -> dict[Arrow, Expression]:
    """Of a compartment that makes another grow, the terms of the inflow that it is in."""
    flows: dict[tuple[str | None, str | None], list[Term]] = {}
    made: dict[tuple[str | None, str | None], list[Term]] = {}
    for flow in structure.flows:
        for link in flow.links:
            end = link.target or link.source
            rate = flow.rate if end is None or end.is_single else product([end.count, flow.rate])
            (made if link.by_product else flows).setdefault(link.names, []).extend(terms(rate))
    defined, found = dict(structure.definitions), {}
    for arrow in arrows:
        own = flows.get((arrow.source if arrow.moves else None, arrow.target), [])
        causes = {a.source for a in arrows if a.target == arrow.target and not a.moves}
        if not arrow.moves:
            own = [term for term in own if arrow.source in dependencies(defined, term.size)]
            own += made.get((arrow.source, arrow.target), [])
        elif arrow.source is None:
            own = [term for term in own if not causes & dependencies(defined, term.size)]
        if own:
            found[arrow] = as_written(structure, total(own))
    return found


def _scaled(values: Values, name: str, factor: float) -> Values:
    return {**values, name: values[name] * factor}


def _declared(model: Model, x: Values, u: Values) -> list[Arrow]:
    def sizes(x: Values, u: Values) -> np.ndarray:
        return np.array([np.abs(flow.rate).sum() for flow in model._flows(0.0, x, u)], float)

    # NaN reaches every rate that uses a control, even through a parameter that is zero.
    usual = sizes(x, u)
    uses = {name: np.isnan(sizes(x, _scaled(u, name, np.nan))) & ~np.isnan(usual) for name in u}
    clear = {name: value * (name not in model.infected) for name, value in x.items()}
    background = np.nan_to_num(sizes(clear, u))
    drives = {n: sizes({**clear, n: x[n]}, u) > background * (1 + 1e-6) for n in model.infected}

    arrows = []
    flows = enumerate(model._flows(0.0, x, u))
    for k, link in ((k, link) for k, flow in flows for link in flow.links):
        source, target = link.names
        controls = tuple(name for name in u if uses[name][k])
        infects = target in model.infected and source not in model.infected
        causes = tuple(name for name in drives if infects and drives[name][k])
        if source is None and causes and target not in causes:
            arrows += [Arrow(cause, target, controls, moves=False) for cause in causes]
        elif source != target:
            arrows.append(Arrow(source, target, controls, causes, not link.by_product))
    return _merged(arrows)


def _merged(arrows: list[Arrow]) -> list[Arrow]:
    found: dict[object, Arrow] = {}
    for arrow in arrows:
        first = found.setdefault(key := (arrow.source, arrow.target, arrow.moves), arrow)
        found[key] = first._replace(
            controls=tuple(dict.fromkeys(first.controls + arrow.controls)),
            infectors=tuple(dict.fromkeys(first.infectors + arrow.infectors)),
        )
    return list(found.values())


def _inferred(model: Model, x: Values, u: Values) -> list[Arrow]:
    def gain(source: str, target: str, x: Values, u: Values) -> float:
        before, after = (
            float(rates(model, 0.0, state, u)[target].sum())
            for state in (x, _scaled(x, source, 2.0))
        )
        return 0.0 if np.isclose(before, after, rtol=1e-12, atol=0) else after - before

    arrows = []
    for source, target in permutations(x, 2):
        # A compartment that merely dilutes contacts, through N, neither fills an empty target nor
        # is drained by it.
        empty = _scaled(x, target, 0.0)
        fills = gain(source, target, empty, u) > 0
        state = empty if fills else x
        size = gain(source, target, state, u)
        if fills or (size > 0 and gain(target, source, x, u) < 0):
            changed = {name: gain(source, target, state, _scaled(u, name, 2.0)) for name in u}
            controls = tuple(n for n in u if not np.isclose(changed[n], size, rtol=1e-6, atol=0))
            arrows.append(Arrow(source, target, controls, moves=False))
    return arrows
