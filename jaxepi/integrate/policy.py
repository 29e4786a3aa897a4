"""Controls as functions of time."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.display.rounding import batch_of, ranges
from jaxepi.display.summary import Summarised, Summary
from jaxepi.errors import ModelError
from jaxepi.model.base import Model, as_float, as_leaves, assembled
from jaxepi.model.layout import Values
from jaxepi.model.validate import is_traced

Interpolation = Literal["constant", "linear"]


class Policy(Summarised, eqx.Module):
    """Controls on a mesh of times `t`. Call it with a time, or an array of times.

    A `"constant"` control has one value fewer than `t`, and holds value k from `t[k]` to
    `t[k + 1]`. A `"linear"` one has a value at each time. Outside the mesh the end values hold.

    Attributes:
        t: the mesh.
        values: by control, with time first.
        interpolation: `"constant"` or `"linear"`.
    """

    t: Float[Array, " knots"] = eqx.field(converter=as_float)
    values: Values = eqx.field(converter=as_leaves)
    interpolation: Interpolation = eqx.field(static=True, default="constant")

    def __check_init__(self) -> None:
        if self.interpolation not in ("constant", "linear"):
            raise ModelError(
                f"interpolation is 'constant' or 'linear', not {self.interpolation!r}."
            )
        if self.t.ndim != 1 or len(self.t) < 2:
            raise ModelError("A policy needs a list of at least two times.")
        if not is_traced(self.t) and not np.all(np.diff(self.t) >= 0):
            raise ModelError("The times of a policy must increase.")
        expected = len(self.t) - (self.interpolation == "constant")
        for name, values in self.values.items():
            if values.shape[:1] != (expected,):
                raise ModelError(
                    f"A {self.interpolation} policy on {len(self.t)} times needs {expected} values "
                    f"of {name}, not an array of shape {values.shape}."
                )

    def __call__(self, t: ArrayLike) -> Values:
        t = jnp.asarray(t, float)
        return piece_at(self, t)(t)

    def on_host(self, t: Any) -> dict[str, Any]:
        """The same by NumPy, which compiles nothing for a new length of mesh."""
        knots = np.asarray(self.t)
        k = np.clip(np.searchsorted(knots, t, side="right") - 1, 0, len(knots) - 2)
        tables = {name: np.asarray(values) for name, values in self.values.items()}
        if self.interpolation == "constant":
            return {name: table[k] for name, table in tables.items()}
        s = np.clip(
            (t - knots[k]) / np.maximum(np.diff(knots)[k], np.finfo(knots.dtype).tiny), 0, 1
        )
        return {name: (v[k].T * (1 - s) + v[k + 1].T * s).T for name, v in tables.items()}

    def _summary(self) -> Summary:
        t = np.asarray(self.t)
        title = f"Policy{batch_of(t)} on {t.shape[-1]:,} times from {t.min():g} to {t.max():g}"
        return Summary(title, {self.interpolation: ranges(self.values)})


def unchecked_policy(t: Any, values: Mapping[str, Any], interpolation: str = "constant") -> Policy:
    """From arrays known to be right. The constructor takes as long as a short run."""
    return assembled(
        Policy, {"t": t, "values": OrderedDict(values), "interpolation": interpolation}
    )


Controls = Policy | Mapping[str, ArrayLike | Callable[[Array], ArrayLike]]


def controls_around(model: Model, controls: Controls, when: Array) -> Callable[[Array], Values]:
    """Every control as a function of time, on a step from `when`. No step crosses a policy's
    knot, so one search of them serves all its stages."""
    piece = piece_at(controls, when) if isinstance(controls, Policy) else None

    def at(t: Array) -> Values:
        if piece is not None:
            given: Mapping[str, ArrayLike] = piece(t)
        else:
            given = {name: u(t) if callable(u) else u for name, u in controls.items()}  # type: ignore[union-attr]
        return OrderedDict(
            (name, jnp.broadcast_to(jnp.asarray(given.get(name, held), float), held.shape))
            for name, held in model.held.items()
        )

    return at


def controls_at(model: Model, controls: Controls, t: Array) -> Values:
    return controls_around(model, controls, t)(t)


def piece_at(policy: Policy, when: Array) -> Callable[[Array], Values]:
    """The controls on the interval that holds this time, as a function of time."""
    k = jnp.clip(jnp.searchsorted(policy.t, when, side="right") - 1, 0, len(policy.t) - 2)

    def at(table: Array, index: Array) -> Array:
        return table[index] if when.ndim else lax.dynamic_index_in_dim(table, index, 0, False)

    first = {name: at(values, k) for name, values in policy.values.items()}
    if policy.interpolation == "constant":
        return lambda _: first

    def blended(t: Array) -> Values:
        span = at(policy.t, k + 1) - at(policy.t, k)
        s = (t - at(policy.t, k)) / jnp.where(span > 0, span, 1.0)
        s = jnp.where(s < 0, 0.0, jnp.where(s > 1, 1.0, s))

        def blend(name: str, values: Array) -> Array:
            weight = s.reshape(s.shape + (1,) * (values.ndim - 1))
            return (1 - weight) * first[name] + weight * at(values, k + 1)

        return {name: blend(name, values) for name, values in policy.values.items()}

    return blended


def padded(policy: Policy, capacity: int = 512) -> Policy:
    """The same controls on one of a few lengths of mesh, so as to share compiled code."""
    while capacity < len(policy.t) - 1:
        capacity *= 16
    spare = capacity + 1 - len(policy.t)

    def extend(rows: Array) -> np.ndarray:
        return np.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1), "edge")

    values = {name: extend(rows) for name, rows in policy.values.items()}
    return unchecked_policy(extend(policy.t), values, policy.interpolation)
