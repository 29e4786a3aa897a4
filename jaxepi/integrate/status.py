"""How a computation ended."""

import enum

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import is_double


class Code(enum.IntEnum):
    """Stored results hold these numbers: add to them, never renumber."""

    OK = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    ITERATION_LIMIT = 3
    NOT_OPTIMAL = 4
    MESH_LIMIT = 5
    COST_MISMATCH = 6
    SWEEP_OVERFLOW = 7
    NO_DISEASE_FREE_STATE = 8
    ASSUMPTION_FAILS = 9
    INVALID_INPUT = 10
    INFEASIBLE = 11
    UNBOUNDED = 12
    ENDLESS_EVENT = 13
    OVERDRAWN = 14
    NEGATIVE_RATE = 15
    TOO_MANY_JUMPS = 16
    ROUGH_RATE = 17
    NOT_PEOPLE = 18
    NOT_WHOLE = 19
    STIFF = 20  # only within `explicit_first`, which then starts again


_MESSAGES = {
    Code.OK: "ok",
    Code.NOT_FINITE: "the solution blows up, or a rate is not a finite number",
    Code.TOO_MANY_STEPS: "the solver ran out of steps",
    Code.ITERATION_LIMIT: "the iteration limit was reached",
    Code.NOT_OPTIMAL: "Pontryagin's condition does not hold to the tolerance",
    Code.MESH_LIMIT: "the cost had not settled on the finest mesh allowed",
    Code.COST_MISMATCH: "the optimiser's cost differs from the cost integrated with error control",
    Code.SWEEP_OVERFLOW: "the textbook sweep overflowed: its steps are too long for this model",
    Code.NO_DISEASE_FREE_STATE: "there is no disease-free state",
    Code.ASSUMPTION_FAILS: "an assumption of the next-generation method fails",
    Code.INVALID_INPUT: "an initial value is negative, or a value is not finite",
    Code.INFEASIBLE: "no policy was found that meets the constraints",
    Code.UNBOUNDED: "a control with an infinite bound grows without limit, so give it a finite one",
    Code.ENDLESS_EVENT: "an event fires without end",
    Code.OVERDRAWN: "an event moves more people than there are",
    Code.NEGATIVE_RATE: "the rate of a flow is negative",
    Code.TOO_MANY_JUMPS: "an exact run needs too many events, so use the method 'steps'",
    Code.ROUGH_RATE: "a rate has a pulse too narrow to be seen, so give its ends as jumps",
    Code.NOT_PEOPLE: "the initial values are proportions, not numbers of people",
    Code.NOT_WHOLE: "a flow or a move takes or adds a number of individuals that is not whole",
    Code.STIFF: "the model is too stiff for an explicit method",
}


class Status(eqx.Module):
    """The outcome of a computation; under `vmap`, of each member. True if all went well.

    Attributes:
        code: 0 for success. Other numbers keep their meanings between versions.
    """

    code: Int[Array, "*members"]

    @property
    def ok(self) -> Bool[Array, "*members"]:
        """For each member."""
        return self.code == int(Code.OK)

    @property
    def message(self) -> str:
        """The outcome in words; for a batch, how many members ended in each way."""
        codes = np.asarray(self.code)
        hint = (
            "" if is_double() or not codes.any() else " (in single precision; double may succeed)"
        )
        if codes.ndim == 0:
            return _MESSAGES[Code(int(codes))] + hint
        counts = [(code, n) for code, n in enumerate(np.bincount(codes.ravel()).tolist()) if n]
        return "; ".join(f"{n} of {codes.size}: {_MESSAGES[Code(k)]}" for k, n in counts) + hint

    def __bool__(self) -> bool:
        return not np.asarray(self.code).any()

    def __str__(self) -> str:
        return self.message if self._is_known else repr(self)

    def __repr__(self) -> str:
        return f"Status({self.message})" if self._is_known else eqx.tree_pformat(self)

    @property
    def _is_known(self) -> bool:
        whole = isinstance(self.code, int) or (
            eqx.is_array(self.code) and self.code.dtype.kind == "i"
        )
        return whole and not is_traced(self)


def nan_unless(valid: Bool[Array, "..."], value: Array) -> Array:
    """A product, unlike `where`, makes the gradient NaN too."""
    return value * jnp.where(valid, 1.0, jnp.nan)
