"""The separate populations of a model, such as people and mosquitoes."""

import warnings
from collections.abc import Iterable

import jax

from jaxepi.model.base import Model
from jaxepi.model.event import events_of, moves_of
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import unlatched
from jaxepi.model.sides import Link


def flow_links(model: Model) -> list[Link]:
    """Return the links of all the model's flows, without computing any rate."""
    if isinstance(model, FileModel):
        return [link for flow in model.structure.flows for link in flow.links]
    found: list[Link] = []
    jax.eval_shape(
        lambda: found.extend(
            link
            for flow in model._flows(0.0, model.initial_state(), model.held)
            for link in flow.links
        )
    )
    return found


def connected(names: Iterable[str], pairs: Iterable[Iterable[str | None]]) -> list[tuple[str, ...]]:
    """Group the names that the pairs join, directly or through others, keeping their order."""
    group = {name: {name} for name in names}
    for pair in pairs:
        joined = set[str]().union(*(group[name] for name in pair if name in group))
        group |= dict.fromkeys(joined, joined)
    members: dict[int, list[str]] = {}
    for name, own in group.items():
        members.setdefault(id(own), []).append(name)
    return list(map(tuple, members.values()))


def populations(model: Model) -> dict[str, tuple[str, ...]]:
    """Return the compartments of each population in which there are new infections.

    Compartments belong to one population if flows or events move anyone between them. It is named
    after its first susceptible compartment. A model without flows has none that can be told.
    """
    model = unlatched(model)
    if not (links := flow_links(model)):
        return {}
    infections = [link.names for link in links if link.infects(model.infected)]
    pairs = [link.names for link in links + _event_links(model) if not link.by_product]
    if isinstance(model, FileModel):
        flows = model.structure.flows
        pairs += [(tie.source, flows[tie.arrival].targets[0].name) for tie in model.structure.moves]
        infections += [(None, name) for name, _ in model.structure.new_infections]
    found = {}
    for group in connected(model.compartments, pairs + infections):
        if own := [source or target for source, target in infections if target in group]:
            found[str(own[0])] = group
    return found


def _event_links(model: Model) -> list[Link]:
    if isinstance(model, FileModel):
        return [link for _, e in model.structure.events for move in e.moves for link in move.links]
    found: list[Link] = []

    def collect() -> None:
        for name in events_of(model):
            for move in moves_of(model, name, 0.0, model.initial_state(), True):  # type: ignore[arg-type]
                found.extend(move.links)

    jax.eval_shape(collect)
    return found


def warn_if_several(model: Model, what: str) -> None:
    """Warn that a total, such as "The final size", adds up separate populations."""
    if len(found := populations(model)) > 1:
        listed = "; ".join(
            ", ".join(group[:6]) + ", ..." * (len(group) > 6) for group in found.values()
        )
        warnings.warn(
            f"{what} adds up the infections of {len(found)} separate populations ({listed}). "
            "Each one's are also given by themselves, named after its susceptible compartment.",
            stacklevel=3,
        )
