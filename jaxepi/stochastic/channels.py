"""A model's flows as the channels of a Markov chain.

Here everything is in individuals: a state holds whole numbers of them, and a rate is how often a
flow happens. The model's own values differ from those where a compartment has a volume.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.errors import ModelError
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.flows import End, Flow, Shape, moved
from jaxepi.model.latched import as_of, unlatched
from jaxepi.model.layout import Values
from jaxepi.model.populations import populations
from jaxepi.model.spec import FlowSpec
from jaxepi.stochastic.group_moves import rounding, with_group_moves

NO_FLOW = -1
_ROUNDING = 1e-10  # a negative rate this small is zero


def check_flows(model: Model) -> None:
    if isinstance(model, FileModel):
        by_flows = bool(model.structure.flows)
    else:
        by_flows = type(model).vector_field is Model.vector_field
    if not by_flows:
        raise ModelError(
            f"{model.name} gives only equations, which do not say who moves where. A stochastic "
            'run needs flows, such as "S -> I: beta * S * I / N".'
        )


def is_whole(number: Any) -> Any:
    """Whether each entry is a whole number, but for the error of rounding."""
    return abs(number - number.round()) <= 1e-9 + rounding() * abs(number)


class Units:
    """Converts between a model's values and numbers of individuals."""

    def __init__(self, model: Model) -> None:
        self._volumes = unlatched(model)._volumes()

    def individuals(self, values: Values) -> Values:
        return values | {name: values[name] * v for name, v in self._volumes.items()}

    def values(self, individuals: Values) -> Values:
        return individuals | {name: individuals[name] / v for name, v in self._volumes.items()}

    def counted(self, flow: Flow) -> Flow:
        """Convert a flow, whose rate is in the units of the first compartment that it changes."""
        if not (ends := flow.sources + flow.targets) or not self._volumes:
            return flow
        first = self._volumes.get(ends[0].name, 1.0)

        def scaled(end: End) -> End:
            own = self._volumes.get(end.name, 1.0)
            return end if own is first else replace(end, count=end.count * own / first)

        sources, targets = (tuple(map(scaled, side)) for side in flow[:2])
        return Flow(sources, targets, flow.rate * first)


def in_whole_counts(flow: Flow) -> tuple[Flow, Bool[Array, ""]]:
    """Round a flow's counts. Also return whether they were whole numbers already."""

    def rounded(end: End) -> End:
        plain = isinstance(end.count, int | float)
        return replace(end, count=round(end.count) if plain else jnp.round(end.count))

    counts = jnp.array([end.count for end in flow.sources + flow.targets], float)
    sources, targets = (tuple(map(rounded, side)) for side in flow[:2])
    # A source that is listed twice, as in "A + n A", must have enough for both.
    merged: dict[tuple[str, str], End] = {}
    for end in sources:
        earlier = merged.get(key := (end.name, str(end.index)))
        merged[key] = replace(end, count=earlier.count + end.count) if earlier else end
    return Flow(tuple(merged.values()), targets, flow.rate), (
        is_whole(counts) & (counts >= 0)
    ).all()


def with_full_rate(flow: Flow) -> Flow:
    """Give the rate an entry for each channel of the flow."""
    shapes = {end.lined_up_shape for end in flow.sources + flow.targets}
    rate = jnp.asarray(flow.rate, float)
    shape = np.broadcast_shapes(rate.shape, *shapes)
    if math.prod(shape) != rate.size and len(shapes) > 1:
        raise ModelError(
            f"The ends of the flow {flow.label} differ in shape, so its rate must be an array that "
            "says what each group gets."
        )
    return flow._replace(rate=jnp.broadcast_to(rate, shape))


class Route(NamedTuple):
    """What a flow does when it happens. It has a channel for each entry of its rate."""

    sources: tuple[End, ...]
    targets: tuple[End, ...]
    shape: Shape
    origin: int  # the place of its rate among the model's flows and the moves between groups
    label: str
    infects: tuple[End, ...]  # the targets that count as new infections


class Channels:
    """The routes of a `latched` model, and their rates."""

    def __init__(self, model: Model) -> None:
        self.model, self.units, own = model, Units(model), unlatched(model)
        check_flows(own)
        written: Sequence[FlowSpec] = own.structure.flows if isinstance(own, FileModel) else ()
        flows = self._constant_flows()
        self.labels = [flow.label for flow in flows]
        flows, whole = zip(*map(in_whole_counts, flows), strict=True)
        self.whole: Bool[Array, " flows"] = jnp.array(whole)
        self.populations = populations(own)
        counters = own.structure.counters if isinstance(own, FileModel) else ()
        self.routes: list[Route] = []
        for k, (flow, infects) in enumerate(zip(flows, self._infecting(flows), strict=True)):
            if any(counter.arrival == k for counter in counters):
                continue
            route = Route(flow.sources, flow.targets, flow.rate.shape, k, flow.label, infects)
            for counter in (counter for counter in counters if counter.counted == k):
                (end,) = flows[counter.arrival].targets
                end = End.pooling(end.name, end.shape, counter.summed)
                route = route._replace(targets=(*route.targets, end))
            apart = k < len(written) and written[k].apart and flow.sources and flow.targets
            halves = route._replace(targets=(), infects=()), route._replace(sources=())
            self.routes += halves if apart else [route]
        self.size = sum(math.prod(route.shape) for route in self.routes)

    def _flows(self, t: Time, x: Values, u: Values) -> tuple[list[Flow], list[Flow]]:
        """Return the flows as they are written, and as they are drawn."""
        own, values = as_of(self.model, self.units.values(x))
        written = drawn = list(map(with_full_rate, own._flows(t, values, u)))
        if isinstance(own, FileModel) and own.structure.moves:
            drawn = with_group_moves(written, own.structure.moves, own.scope(t, values, u))
        return written, list(map(self.units.counted, drawn))

    def _constant_flows(self) -> list[Flow]:
        """Return the flows with their counts, and with only the shapes of their rates."""
        found: list[Flow] = []

        def counts(t: Time, x: Values, u: Values) -> list[list[Any]]:
            flows = self._flows(t, x, u)[1]
            found[:] = [f._replace(rate=jax.ShapeDtypeStruct(f.rate.shape, float)) for f in flows]
            return [[end.count for end in flow.sources + flow.targets] for flow in flows]

        def is_computed(end: End) -> bool:
            return not isinstance(end.count, int | float)

        start = jnp.zeros(()), self.model.initial_state(), self.model.held
        jax.eval_shape(counts, *start)
        if not (computed := [f.label for f in found if any(map(is_computed, f[0] + f[1]))]):
            return found
        try:  # `vmap` refuses to return an unbatched result that depends on its arguments
            values = jax.vmap(counts, out_axes=None)(*jax.tree.map(lambda x: x[None], start))
        except ValueError:
            raise ModelError(
                "A stochastic run needs counts that stay the same along it, but one changes with "
                f"the time, the state, a control or an event, in {' or '.join(computed)}."
            ) from None
        for k, (flow, own) in enumerate(zip(found, map(iter, values), strict=True)):
            sources, targets = (
                tuple(
                    replace(e, count=n) if is_computed(e) else e
                    for e, n in zip(side, own, strict=False)
                )
                for side in flow[:2]
            )
            found[k] = Flow(sources, targets, flow.rate)
        return found

    def _infecting(self, flows: Sequence[Flow]) -> list[tuple[End, ...]]:
        """Return the targets of each flow that count towards the final size."""
        sick, found = self.model.infected, []
        for flow in flows:
            new = [link for link in flow.links if link.infects(sick)]
            # An infection that also sheds something is still one infection.
            new = [link for link in new if not link.by_product] or new[:1]
            found.append(tuple(link.target for link in new if link.target))
        if any(found):
            return found
        # In a process of birth and death, they are the cases that arrive from outside.
        return [tuple(e for e in f.targets if e.name in sick and not f.sources) for f in flows]

    def _of_routes(self, flows: Sequence[Flow]) -> list[Array]:
        return [flows[route.origin].rate for route in self.routes]

    def raw(self, t: Time, x: Values, u: Values) -> list[Array]:
        return self._of_routes(self._flows(t, x, u)[1])

    def rates(self, t: Time, x: Values, u: Values) -> tuple[list[Array], Int[Array, ""]]:
        """Return each route's rate, and the place of a flow whose rate is negative, if any.

        A flow does not happen while one of its sources has too few, whatever its rate.
        """
        (written, drawn), rates, negative = self._flows(t, x, u), [], jnp.array(NO_FLOW, jnp.int32)
        for k, flow in enumerate(written):
            negative = jnp.where((flow.rate < -_ROUNDING).any(), k, negative)
        for route, rate in zip(self.routes, self._of_routes(drawn), strict=True):
            stopped = rate < 0
            for end in route.sources:
                stopped |= end.lined_up(x[end.name]) <= end.count - 1
            rates.append(jnp.where(stopped, 0.0, rate))
        return rates, negative

    def flows(self, amounts: Sequence[Array]) -> list[Flow]:
        return [Flow(*route[:2], a) for route, a in zip(self.routes, amounts, strict=True)]

    def leaving(self, amounts: Sequence[Array]) -> Values:
        """Return how many leave each compartment that is the source of some flow."""
        found: Values = {}
        for route, amount in zip(self.routes, amounts, strict=True):
            for end in route.sources:
                found[end.name] = found.get(end.name, 0.0) + end.total(amount)
        return found

    def moved(self, x: Values, amounts: Sequence[Array]) -> Values:
        return moved(x, self.flows(amounts))

    @staticmethod
    def per_head(amounts: Values, x: Values) -> Array:
        """The largest. Where less than a person is left, it would mean nothing."""
        shares = [(abs(a) / jnp.maximum(x[name], 1.0)).max() for name, a in amounts.items()]
        return jnp.array(shares).max(initial=0.0)

    def infections(self, amounts: Sequence[Array]) -> Float[Array, " populations"]:
        """Return the new infections in each population, or in all if there are not several."""
        groups = list(self.populations.values()) if len(self.populations) > 1 else [None]
        new = [
            (end.name, end.count * amount.sum())
            for route, amount in zip(self.routes, amounts, strict=True)
            for end in route.infects
        ]
        return jnp.array(
            [sum(n for name, n in new if group is None or name in group) for group in groups], float
        )

    def infected(self, x: Values) -> Array:
        return sum((x[name].sum() for name in self.model.infected), jnp.zeros(()))
