"""One stochastic run as it goes: its state, what is tallied of it, and its events."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxepi.control.constraints import Constraints
from jaxepi.control.problem import Totals
from jaxepi.integrate.effects import Effects, Triggers, conditions
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number, Time, Vector
from jaxepi.model.base import Model, state_layout
from jaxepi.model.event import events_of, moves_of, settings, thresholds_of
from jaxepi.model.flows import Flow, moved
from jaxepi.model.latched import as_of
from jaxepi.model.layout import Layout, Values
from jaxepi.stochastic.channels import NO_FLOW, Channels, in_whole_counts, with_full_rate
from jaxepi.stochastic.draws import draw_moves, rounded_together
from jaxepi.stochastic.multinomial import Dice
from jaxepi.stochastic.variates import Key, threefry
from jaxepi.tracing.flow import choose

Around = Callable[[Time], Values]
_MOST_FIRINGS = 100_000
_EVENT_STREAM = np.uint32(2**31)  # clear of those of the flows


class Leg(NamedTuple):
    """The time between two stops. No rate jumps in it, unless an event has just timed the jump."""

    start: Time
    stop: Time
    controls: Around
    fitted: Callable[[Time, Values, Time], tuple[Time, Time]]  # as `Schedule.fitted`, in a state


class Firings(NamedTuple):
    armed: Triggers
    counts: Int[Array, " triggers"]
    times: Float[Array, "room triggers"]


class Walker(NamedTuple):
    t: Time
    x: Values  # in individuals
    counter: UInt32[Array, ""]  # of the random numbers that it has drawn
    window: Time  # over which its rates were last found to be smooth
    code: Int[Array, ""]
    culprit: Int[Array, ""]  # the flow or event at fault
    peaks: Values
    most_infected: Number
    infections: Float[Array, " populations"]
    last_infected: Time  # up to which anyone has been
    totals: Vector  # the running cost, and the excess of constrained totals
    worst: Vector  # the excess of path constraints
    firings: Firings | None

    @property
    def sound(self) -> Flag:
        return self.code == Code.OK

    def failed(self, when: Flag, code: Code, culprit: Array | int = NO_FLOW) -> "Walker":
        when &= self.sound
        return self._replace(
            code=jnp.where(when, int(code), self.code).astype(jnp.int32),
            culprit=jnp.where(when, culprit, self.culprit).astype(jnp.int32),
        )


class Rules:
    """What both methods do alike. The model is `latched`, and `timed` if it reads the time."""

    def __init__(self, model: Model, end: Time, key: Key, timed: bool, room: int) -> None:
        self.model, self.end, self.key, self.timed, self._room = model, end, key, timed, room
        self.channels, self.layout = Channels(model), state_layout(model)
        self.units = self.channels.units
        self.constraints = Constraints.of(model, end, model.held)
        self.effects = Effects(model, end) if events_of(model) else None
        self.has_thresholds = bool(thresholds_of(model))

    def start(self, x: Values) -> Walker:
        zero, ok, firings = jnp.zeros(()), jnp.zeros((), jnp.int32), None
        if self.effects is not None:
            armed = ~self.holding(zero, x)
            times = jnp.full((self._room, len(armed)), jnp.nan, float)
            firings = Firings(armed, jnp.zeros(len(armed), jnp.int32), times)
        totals, worst = (
            jnp.zeros(1 + self.constraints.size("total")),
            -jnp.ones(self.constraints.size("path")),
        )
        infections = self.channels.infections([zero] * len(self.channels.routes))
        tallies = x, self.channels.infected(x), infections, zero, totals, worst
        return Walker(
            zero, x, jnp.zeros((), jnp.uint32), 1e-4 * self.end, ok, ok, *tallies, firings
        )

    def gaps(self, t: Time, x: Values) -> Float[Array, " triggers"]:
        assert self.effects is not None
        return self.effects.triggers.flatten(conditions(self.model, t, self.units.values(x)))

    def holding(self, t: Time, x: Values) -> Bool[Array, " triggers"]:
        return self.gaps(t, x) >= 0

    def advanced(
        self, at: Walker, t: Time, counts: Sequence[Array], controls: Around, gradual: bool
    ) -> Walker:
        """To the time `t`, when so many have moved: just then, or `gradual`ly."""
        x, span = self.channels.moved(at.x, counts), t - at.t
        during = {name: (at.x[name] + x[name]) / 2 for name in x} if gradual else at.x
        before, during = self.units.values(at.x), self.units.values(during)
        # Gauss's points, as the ends may be jumps.
        nodes = at.t + span * (0.5 + np.array([-1, 1]) / 12**0.5) if self.timed else [at.t]
        integrand = Totals(self.constraints, self.end)
        mean = sum(integrand(self.model, s, during, controls(s)) for s in nodes) / len(nodes)
        excess = self.constraints.excess(
            "path", self.model, self.end, nodes[0], before, controls(nodes[0])
        )
        at = at._replace(
            t=t,
            infections=at.infections + self.channels.infections(counts),
            last_infected=jnp.where(self.channels.infected(at.x) > 0, t, at.last_infected),
            totals=at.totals + jnp.where(span > 0, span * mean, 0.0),
            worst=jnp.where(span > 0, jnp.maximum(at.worst, excess), at.worst),
        )
        return self.responded(self._entered(at, x))

    def _entered(self, at: Walker, x: Values) -> Walker:
        return at._replace(
            x=x,
            peaks={name: jnp.maximum(at.peaks[name], x[name]) for name in x},
            most_infected=jnp.maximum(at.most_infected, self.channels.infected(x)),
        )

    def responded(self, at: Walker) -> Walker:
        """After the events whose conditions have become true."""
        if at.firings is None or not self.has_thresholds:
            return at
        true = self.holding(at.t, at.x)
        fired = true & at.firings.armed
        return self._fired(
            at._replace(firings=at.firings._replace(armed=~true)), fired, dated=False
        )

    def dated(self, at: Walker, since: Time) -> Walker:
        """After the events that have fallen due since that time."""
        if self.effects is None or not self.effects.dated.any():
            return at
        due = self.effects.calendar.due(since, at.t)[0]
        return self.responded(self._fired(at, due[self.effects.owner], dated=True))

    def _after_event(self, name: str, at: Walker, fired: Array, dice: Dice) -> tuple[Values, Flag]:
        """Return the state after one event, and whether its moves have whole counts."""
        units = self.units

        def moves_at(state: Values) -> list[tuple[Flow, Flag]]:
            own, x = as_of(self.model, units.values(state))
            moves = moves_of(own, name, at.t, x, fired)
            return [in_whole_counts(units.counted(with_full_rate(move))) for move in moves]

        whole = [is_whole for _, is_whole in moves_at(at.x)]
        for_moves = dice._replace(stream=dice.stream + 1)
        after = moved(at.x, draw_moves(for_moves, at.x, lambda x: [m for m, _ in moves_at(x)]))
        (own, x), values = as_of(self.model, units.values(at.x)), units.values(after)
        new = settings(own, name, at.t, x, fired, {key: values[key] for key in x})
        # Together, so that settings which move people between compartments keep their total.
        people = Layout.of({key: new[key] for key in x if key in new})
        if people.names:
            counted = people.flatten(units.individuals(values | new))
            new |= people.unflatten(rounded_together(counted, threefry(*dice)[0]))
        return after | new, jnp.array(whole, bool).all()

    def _fired(self, at: Walker, fired: Triggers, *, dated: bool) -> Walker:
        """After the dated events, or else the threshold events, whose triggers have `fired`."""
        effects, fired = self.effects, fired & at.sound
        assert effects is not None

        def happen(at: Walker) -> Walker:
            assert at.firings is not None
            turn = at.firings.counts.sum().astype(jnp.uint32)
            for k, (name, groups) in enumerate(effects.triggers.unflatten(fired).items()):
                if effects.dated[k] != dated:
                    continue
                # Each event has a key of its own, however many streams it needs.
                dice = Dice(threefry(self.key, k, _EVENT_STREAM), turn, jnp.zeros((), jnp.uint32))
                x, whole = self._after_event(name, at, groups, dice)
                at = at._replace(x=choose(groups.any(), x, at.x))
                lowest = self.layout.flatten(at.x)[: effects.compartments].min()
                at = at.failed(~whole, Code.NOT_WHOLE, len(self.channels.labels) + k)
                at = at.failed(lowest < 0, Code.OVERDRAWN, k)
            x, (armed, counts, times) = at.x, at.firings  # type: ignore[misc]
            times = jnp.where(fired & (jnp.arange(self._room)[:, None] == counts), at.t, times)
            firings = Firings(armed | ~self.holding(at.t, x), counts + fired, times)
            at = at.failed(
                counts.max() > _MOST_FIRINGS,
                Code.ENDLESS_EVENT,
                jnp.asarray(effects.owner)[counts.argmax()],
            )
            return self._entered(at._replace(firings=firings), x)

        return lax.cond(eqxi.unvmap_any(fired.any()), happen, lambda at: at, at)
