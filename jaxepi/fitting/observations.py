"""The data, and what the model predicts for each of its cells."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxepi.display.totals import strata_of
from jaxepi.errors import ModelError
from jaxepi.expressions.evaluate import Scope
from jaxepi.expressions.tree import Expression
from jaxepi.fitting.columns import columns_of
from jaxepi.fitting.observe_text import KINDS, parse_observation
from jaxepi.integrate.options import Solver
from jaxepi.integrate.run import Integration
from jaxepi.integrate.solve import integrate
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model, as_float, state_layout, with_fields
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import as_of, latched
from jaxepi.model.layout import Values
from jaxepi.strata import Axes, shape_of
from jaxepi.text.suggest import excerpt
from jaxepi.tracing.program import stamp

Observe = Mapping[str, str | Callable[..., Any] | tuple[str, Callable[..., Any]]]
Table = Float[Array, "times series"]

_RTOL = 1e-9
# Wild trial values should fail quickly; a fitted model needs far fewer steps than this.
_MAX_STEPS = 20_000
_LONGEST_FORECAST = 10_000  # rows


@dataclass(frozen=True)
class _Written:
    expression: Expression

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Array:
        if isinstance(model, FileModel):
            return model.scope(t, x, u)(self.expression)
        return Scope((), t, {**model.parameters, **x, **u})(self.expression)


class _Source(NamedTuple):
    kind: str
    function: Callable[..., Any]
    places: tuple[int, ...]  # of its columns in the function's flat result


class Observations(eqx.Module):
    times: Float[Array, " times"]
    values: Table  # zero where there is none
    present: Bool[Array, "times series"]
    columns: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    sources: tuple[_Source, ...] = eqx.field(static=True)  # each of one column or of several
    stamp: str = eqx.field(static=True, default="")  # of the user's functions

    def observed(
        self, model: Model, t: Time, x: Values, u: Values, kinds: Container[str] = KINDS
    ) -> Float[Array, " series"]:
        values, (model, x) = [], as_of(model, x)
        for kind, function, places in self.sources:
            if kind in kinds:
                entries = jnp.asarray(function(model, t, x, u), float).reshape(-1)
                values.append(entries if len(places) == len(entries) else entries[np.array(places)])
        return jnp.concatenate(values) if values else jnp.zeros(0)

    def until(self, end: float) -> "Observations":
        """Without what comes later. The shapes stay, so that both share their compiled code."""
        times, present = np.asarray(self.times), np.asarray(self.present)
        present = present & (times <= end)[:, None]
        arrays = np.minimum(times, end), np.where(present, self.values, 0.0)
        fields = dict(zip(("times", "values"), map(as_float, arrays), strict=True))
        return with_fields(self, fields | {"present": jnp.asarray(present)})

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Array:
        """The integrands of the columns that are totals."""
        rates = self.observed(model, t, x, u, ("cumulative", "incidence"))
        # With no integrals the solver would take empty slices, which jaxlib 0.12 can miscompile.
        return rates if rates.size else jnp.zeros(1)

    def predict(self, model: Model, solver: Solver) -> tuple[Table, Array]:
        """Return the expected value of each cell, NaN if the run failed, and its status code."""
        kinds = np.array(self.kinds)
        summed = np.flatnonzero(kinds != "prevalence")
        restarted = kinds[summed] == "incidence" if "incidence" in self.kinds else None
        steps, model = _MAX_STEPS + len(self.times), latched(model)
        job = Integration(model, {}, self, self.times, _RTOL, steps)
        run = integrate(job._replace(restarted=restarted, solver=solver))
        layout = state_layout(model)
        levels = jax.vmap(lambda t, x: self.observed(model, t, x, model.held, ("prevalence",)))(
            self.times, layout.unflatten(run.saved)
        )
        order = np.argsort(np.argsort(kinds != "prevalence", kind="stable"))
        return jnp.hstack([levels, run.saved[:, layout.size :]])[:, order], run.code


def _meaning(model: Model, column: str, given: Any) -> tuple[str, Callable[..., Any], Axes]:
    function: Callable[..., Any]
    if isinstance(given, str):
        structure = model.structure if isinstance(model, FileModel) else None
        names = {*model.compartments, *model.parameters, *model.held}
        kind, (expression, axes) = parse_observation(column, given, names, structure)
        function = _Written(expression)
        if structure is not None:
            return kind, function, axes
    elif callable(given):
        kind, function = "prevalence", given
    elif isinstance(given, tuple) and len(given) == 2 and given[0] in KINDS:
        kind, function = given
    else:
        raise ModelError(f"'{column}' observes an expression, a function, or (kind, function).")
    example = np.zeros(()), model.initial_state(), model.held
    shape = jax.eval_shape(lambda *a: jnp.asarray(function(model, *a)), *example).shape
    labelled = (axes for axes in model.axes.values() if shape_of(axes) == shape)
    return kind, function, strata_of(shape, next(labelled, ()))


def from_time_zero(data: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows that a model can predict, and a note on any others."""
    if not pd.api.types.is_numeric_dtype(data.index):
        raise ModelError("The data's index must be the model's time, as `read_data` gives it.")
    early = data.index.to_numpy(float) < 0
    note = f"Rows before time zero, where the model starts, are left out: {early.sum()}."
    return (data[~early], [note]) if early.any() else (data, [])


def _table(
    data: pd.DataFrame, columns: list[str], forecast: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values, with blank rows for a forecast."""
    try:
        times = data.index.to_numpy(float)
        values = data.rename(columns=str)[columns].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The observed columns are not all numbers: {error}.") from None
    if not (len(times) and np.all(np.diff(times) > 0) and times[0] >= 0 and 0 < times[-1] < np.inf):
        raise ModelError("The data's times must increase, and go past zero.")
    step = np.median(np.diff(times)[-12:]) if len(times) > 1 else times[0]
    if not 0 <= forecast / step <= _LONGEST_FORECAST:
        raise ModelError(
            f"`forecast` is a time from 0 to {_LONGEST_FORECAST * step:g}, not {forecast}."
        )
    ahead = times[-1] + step * np.arange(1, math.ceil(forecast / step - 1e-9) + 1)
    ahead = _on_month_ends(ahead, times, data.attrs.get("day_zero"), step)
    return np.append(times, ahead), np.pad(
        values, [(0, len(ahead)), (0, 0)], constant_values=np.nan
    )


def _on_month_ends(
    ahead: np.ndarray, times: np.ndarray, day_zero: str | None, step: float
) -> np.ndarray:
    """Monthly and quarterly reports go on by the calendar."""
    if not day_zero or step < 28 or (times % 1).any():
        return ahead
    first = np.datetime64(day_zero, "D") + np.timedelta64(1, "D")
    following = first + times.astype(int).astype("timedelta64[D]")
    months = following.astype("datetime64[M]")
    if (months != following).any():
        return ahead
    later = months[-1] + np.timedelta64(round(step / 30.44), "M") * np.arange(1, len(ahead) + 1)
    return (later.astype("datetime64[D]") - first).astype(float)


def observations(
    model: Model, data: pd.DataFrame, observe: Observe, counts: bool, forecast: float = 0.0
) -> tuple[Observations, list[str]]:
    """The checked observations, and notes on any that cannot be used."""
    # A group whose cells are all blank is a group with no data, which gets a note.
    blank = {c for c, cells in data.items() if str(c).endswith("]") and cells.isna().all()}
    offered = [column for column in data if column not in blank or column in observe]
    sources, columns, kinds, notes = [], list[str](), list[str](), list[str]()
    for name, given in observe.items():
        kind, function, axes = _meaning(model, name, given)
        places, remarks = columns_of(str(name), axes, offered)
        sources.append(_Source(kind, function, tuple(places.values())))
        columns, kinds, notes = [*columns, *places], kinds + [kind] * len(places), notes + remarks
        if (
            kind != "prevalence"
            and len(data)
            and data.index[0] == 0
            and data.rename(columns=str)[list(places)].iloc[0].notna().any()
        ):
            notes.append(f"'{name}' at time zero counts the time before, and is left out.")
    times, values = _table(data, columns, forecast)
    present = ~np.isnan(values) & ((times > 0)[:, None] | (np.array(kinds) == "prevalence"))
    for i, column in enumerate(columns):
        if len(bad := np.flatnonzero(np.isinf(values[:, i]) | (counts & (values[:, i] < 0)))):
            value, time = values[bad[0], i], times[bad[0]]
            raise ModelError(f"'{column}' is {value:g} at time {time:g}, which is no count.")
        if not present[:, i].any():
            raise ModelError(f"'{column}' has no value to fit.")
    values = np.where(present, values, 0.0)
    if counts and (
        fractional := [c for c, x in zip(columns, values.T, strict=True) if (x % 1).any()]
    ):
        notes.append(
            f"{quoted(fractional)} has fractions, but the likelihood is one for whole counts."
        )
    arrays = as_float(times), as_float(values), jnp.asarray(present)
    seen = Observations(*arrays, tuple(columns), tuple(kinds), tuple(sources))
    if all(isinstance(source.function, _Written) for source in sources):
        return seen, notes
    example = model, np.zeros(()), model.initial_state(), model.held
    return replace(seen, stamp=stamp(Observations.observed, seen, *example)), notes


def quoted(columns: Sequence[str]) -> str:
    """The first, and how many more there are."""
    return f"'{excerpt(columns[0])}'" + f" (like {len(columns) - 1:,} more)" * (len(columns) > 1)
