"""The data, and what the model predicts for each of its cells."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxepi.errors import ModelError
from jaxepi.expressions.evaluate import Scope
from jaxepi.expressions.tree import Expression
from jaxepi.fitting.observe_text import KINDS, parse_observation
from jaxepi.integrate.solve import Integration, integrate
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model, as_float, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Values
from jaxepi.text.suggest import suggest
from jaxepi.tracing.program import stamp

Observe = Mapping[str, str | Callable[..., Any] | tuple[str, Callable[..., Any]]]
Table = Float[Array, "times series"]

_RTOL = 1e-9
# Wild trial values should fail quickly; a fitted model needs far fewer steps than this.
_MAX_STEPS = 20_000


@dataclass(frozen=True)
class _Written:
    expression: Expression

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Array:
        if isinstance(model, FileModel):
            return model.scope(t, x, u)(self.expression)
        return Scope((), t, {**model.parameters, **x, **u})(self.expression)


class Observations(eqx.Module):
    times: Float[Array, " times"]
    values: Table  # zero where there is none
    present: Bool[Array, "times series"]
    columns: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    functions: tuple[Callable[..., Any], ...] = eqx.field(static=True)
    stamp: str = eqx.field(static=True, default="")  # of the user's functions

    def observed(
        self, model: Model, t: Time, x: Values, u: Values, kinds: Container[str] = KINDS
    ) -> Float[Array, " series"]:
        values = []
        for column, kind, function in zip(self.columns, self.kinds, self.functions, strict=True):
            if kind in kinds:
                values.append(jnp.asarray(function(model, t, x, u), float).reshape(-1))
                if values[-1].size != 1:
                    raise ModelError(f"'{column}' must observe one number: add up the groups.")
        return jnp.concatenate(values) if values else jnp.zeros(0)

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Array:
        """The integrands of the columns that are totals."""
        rates = self.observed(model, t, x, u, ("cumulative", "incidence"))
        # With no integrals the solver would take empty slices, which jaxlib 0.12 can miscompile.
        return rates if rates.size else jnp.zeros(1)

    def predict(self, model: Model, implicit: bool) -> tuple[Table, Bool[Array, ""]]:
        """The expected value of each cell, NaN if the model cannot be integrated, and whether
        that was for want of the implicit method."""
        kinds = np.array(self.kinds)
        summed = np.flatnonzero(kinds != "prevalence")
        restarted = kinds[summed] == "incidence" if "incidence" in self.kinds else None
        steps = _MAX_STEPS + len(self.times)
        job = Integration(model, {}, self, self.times, _RTOL, steps)
        run = integrate(job._replace(restarted=restarted, implicit=implicit))
        layout = state_layout(model)
        levels = jax.vmap(lambda t, x: self.observed(model, t, x, model.held, ("prevalence",)))(
            self.times, layout.unflatten(run.saved)
        )
        order = np.argsort(np.argsort(kinds != "prevalence", kind="stable"))
        return jnp.hstack([levels, run.saved[:, layout.size :]])[:, order], run.too_stiff


def _meaning(model: Model, column: str, given: Any) -> tuple[str, Callable[..., Any]]:
    if isinstance(given, str):
        structure = model.structure if isinstance(model, FileModel) else None
        names = {*model.compartments, *model.parameters, *model.held}
        kind, expression = parse_observation(column, given, names, structure)
        return kind, _Written(expression)
    if callable(given):
        return "prevalence", given
    if not (isinstance(given, tuple) and len(given) == 2 and given[0] in KINDS):
        raise ModelError(f"'{column}' observes an expression, a function, or (kind, function).")
    return given


def observations(
    model: Model, data: pd.DataFrame, observe: Observe, counts: bool
) -> tuple[Observations, list[str]]:
    """The checked observations, and notes on any that cannot be used."""
    if not isinstance(data, pd.DataFrame) or not observe:
        raise ModelError("A fit needs a DataFrame indexed by time, and a column to observe.")
    for column in observe:
        if column not in data:
            raise ModelError(
                f"The data have no column {column!r}.{suggest(column, map(str, data))}"
            )
    if not pd.api.types.is_numeric_dtype(data.index):
        raise ModelError("The data's index must be the model's time, as `read_data` gives it.")
    try:
        times, values = (
            data.index.to_numpy(float),
            data[list(observe)].to_numpy(float, na_value=np.nan),
        )
    except (TypeError, ValueError) as error:
        raise ModelError(f"The observed columns are not all numbers: {error}.") from None
    if not (len(times) and np.all(np.diff(times) > 0) and times[0] >= 0 and 0 < times[-1] < np.inf):
        raise ModelError("The data's times must increase, from zero or later.")
    kinds, functions = zip(*(_meaning(model, *item) for item in observe.items()), strict=True)
    present, notes = ~np.isnan(values), []
    for i, (column, kind) in enumerate(zip(observe, kinds, strict=True)):
        if kind != "prevalence" and times[0] == 0 and present[0, i]:
            present[0, i] = False
            notes.append(f"'{column}' at time zero counts the time before, and is left out.")
        if kind == "cumulative":
            notes.append(
                f"The errors of the cumulative '{column}' are taken as independent, which they "
                "seldom are, so intervals may be too narrow. Fitting incidence avoids this."
            )
        if len(bad := np.flatnonzero(np.isinf(values[:, i]) | (counts & (values[:, i] < 0)))):
            value, time = values[bad[0], i], times[bad[0]]
            raise ModelError(f"'{column}' is {value:g} at time {time:g}, which is no count.")
        if counts and np.any(values[present[:, i], i] % 1):
            notes.append(f"'{column}' has fractions, but the likelihood is one for whole counts.")
        if not present[:, i].any():
            raise ModelError(f"'{column}' has no value to fit.")
    arrays = as_float(times), as_float(np.where(present, values, 0.0)), jnp.asarray(present)
    seen = Observations(*arrays, tuple(observe), kinds, functions)
    if all(isinstance(function, _Written) for function in functions):
        return seen, notes
    example = model, np.zeros(()), model.initial_state(), model.held
    return replace(seen, stamp=stamp(Observations.observed, seen, *example)), notes
