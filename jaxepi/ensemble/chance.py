"""The task of stochastic runs for each member of an ensemble."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxepi.errors import ModelError
from jaxepi.integrate.policy import Controls
from jaxepi.integrate.simulate import checked_controls
from jaxepi.integrate.status import Status
from jaxepi.model.base import Model, as_float, output_layout, state_layout
from jaxepi.model.validate import check_count, end_time
from jaxepi.stochastic.outcomes import check_major, summaries, usual_major
from jaxepi.stochastic.plan import Method, check_method, planned
from jaxepi.stochastic.simulate import outputs_of_runs
from jaxepi.stochastic.variates import threefry
from jaxepi.stochastic.walk import walk_together

KEY = "#key"  # beside a member's draws: the ensemble's seed, and the member's number


def keys_for(seed: int, count: int) -> UInt32[np.ndarray, "members 3"]:
    check_count("seed", seed, 2**63 - 1, least=0)
    return np.column_stack([np.tile(divmod(seed, 2**32), (count, 1)), np.arange(count)]).astype(
        np.uint32
    )


class Chance(eqx.Module):
    """A task for `run_ensemble`: the summaries of `stochastic_outcomes`, along `member` and `run`.

    The ensemble's seed and a member's number decide its runs, whatever the chunks or devices.

    Attributes:
        until: the last time; by default the horizon.
        runs: for each member.
        method: `"exact"` or `"steps"`.
        step: of `"steps"`; by default each member has its own.
        controls: as for `simulate`, such as an optimum's `policy`.
        points: the number of even times at which to keep `states`, and the model's `outputs`.
        major: the least final size of a major outbreak.
    """

    until: float | None = eqx.field(static=True, default=None)
    runs: int = eqx.field(static=True, default=1)
    method: Method = eqx.field(static=True, default="exact")
    step: float | None = eqx.field(static=True, default=None)
    controls: Controls | None = None
    points: int = eqx.field(static=True, default=0)
    major: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_method(self.method, self.step)
        check_major(self.major)
        check_count("runs", self.runs, 1_000_000)
        check_count("points", self.points, 100_000, least=0)
        if self.points == 1:
            raise ModelError("`points` must be zero or at least two.")

    def _planned(self, model: Model, members: int = 1) -> Any:
        end = end_time(model, self.until, "until")
        times = as_float(np.linspace(0, end, self.points) if self.points else [end])
        controls = checked_controls(model, self.controls)
        return planned(model, controls, times, self.method, self.step, members * self.runs)

    def _axes(self, model: Model, names: Any) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        axes: dict[str, tuple[str, ...]] = {name: ("run",) for name in names if name != "status"}
        times = np.linspace(0, end_time(model, self.until, "until"), self.points)
        labels = {"time": times, "compartment": state_layout(model).labels}
        series = {"states": ("run", "time", "compartment"), "outputs": ("run", "time", "output")}
        return axes | series, labels | {"output": output_layout(model).labels}

    def __call__(self, model: Model, key: Array | None = None) -> dict[str, Any]:
        key = jnp.zeros(3, jnp.uint32) if key is None else key
        words = jnp.stack(threefry((key[0], key[1]), key[2], 1))
        job, reported = self._planned(model), output_layout(model)
        found = walk_together(job, words, jnp.arange(self.runs, dtype=jnp.uint32))
        out = summaries(model, found, usual_major(model) if self.major is None else self.major)
        if self.points:
            out["states"] = jax.vmap(jax.vmap(state_layout(model).flatten))(found.states)
        if self.points and reported.size:
            out["outputs"] = jax.vmap(jax.vmap(reported.flatten))(
                outputs_of_runs(job, found.states)
            )
        return out | {"status": Status(found.code.max())}  # type: ignore[dict-item]
