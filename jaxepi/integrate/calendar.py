"""The dates of a model's events. It keeps no state: what is due follows from two times."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model
from jaxepi.model.event import dates_of, events_of
from jaxepi.model.latched import unlatched
from jaxepi.tracing.flow import precision


def same_instant(span: Time) -> Time:
    """Times that are this close differ only by rounding."""
    return float(precision().eps) ** 0.75 * lax.stop_gradient(span)


class Calendar:
    def __init__(self, model: Model, span: Time) -> None:
        own = unlatched(model)
        dated = [dates_of(own, event) for event in events_of(own).values()]
        # A date that never comes keeps every array from being empty.
        rows = [(k, date, every) for k, (dates, every) in enumerate(dated) for date in dates]
        owners, first, periods = zip(*rows or [(-1, -span, None)], strict=True)
        self._owned = np.arange(len(dated))[:, None] == np.array(owners)
        self._repeats = np.array([every is not None for every in periods])
        self._first = jnp.stack(first)
        self._every = jnp.stack([jnp.ones(()) if every is None else every for every in periods])
        self.slack = same_instant(span)

    @property
    def is_sound(self) -> Bool[Array, ""]:
        return ((self._every > 0) & ~jnp.isnan(self._first)).all()

    def _passed(self, t: Time) -> Float[Array, " dates"]:
        since, every = lax.stop_gradient((t + self.slack - self._first, self._every))
        return jnp.where(since >= 0, jnp.where(self._repeats, jnp.floor(since / every) + 1, 1), 0)

    def next_date(self, t: Time) -> Time:
        passed = self._passed(t)
        dates = jnp.where(
            self._repeats | (passed == 0), self._first + passed * self._every, jnp.inf
        )
        return dates.min()

    def due(self, t0: Time, t1: Time) -> tuple[Bool[Array, " events"], Float[Array, " events"]]:
        """Which events have a date after `t0` and up to `t1`, and that date."""
        passed = self._passed(t1)
        due = self._owned & (passed > self._passed(t0))
        dates = jnp.where(due, self._first + (passed - 1) * self._every, 0.0)
        return due.any(1), dates.sum(1) / jnp.maximum(due.sum(1), 1)

    def just_before(self, t: Time) -> Time:
        return t - 3 * self.slack

    def nearest(self, times: Float[Array, " times"]) -> Float[Array, " times"]:
        turns = lax.stop_gradient(jnp.round((times[:, None] - self._first) / self._every))
        dates = self._first + jnp.maximum(turns, 0) * self._repeats * self._every
        return dates[np.arange(len(times)), jnp.abs(dates - times[:, None]).argmin(1)]
