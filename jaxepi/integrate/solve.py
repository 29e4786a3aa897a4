"""The error-controlled integration behind every reported figure."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.batching.vmap import blockwise, lanes_for
from jaxepi.compiling.variants import members_side_by_side, specialised
from jaxepi.integrate.options import AUTO, Solver
from jaxepi.integrate.run import MAX_STEPS, Integration, Run
from jaxepi.integrate.schedule import warn_of_unknown_switches
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.model.base import detached, state_layout
from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import is_double, tracing

# By default the gradient of a batch records this many steps for each member, or more if they are
# so few that all their steps come to the second figure.
_RECORDED_FOR_EACH, _RECORDED_IN_ALL = 4096, 2**20
_OF_THE_WHOLE_RUN = ("final", "peaks", "log", "output_peaks")
_TIGHT = 1e-7  # the tolerance from which the eighth order pays


def batch_order(rtol: float, solver: Solver) -> int:
    """Return the default solver's order in a batch. A traced tolerance cannot choose it."""
    may_choose = solver == AUTO and tracing() and not is_traced(rtol) and is_double()
    return 8 if may_choose and rtol <= _TIGHT else 5


def integrate(job: Integration) -> Run:
    """Integrate, by the loop that suits the transformation which is applied.

    The result has every derivative, and `vmap` runs it with members side by side.
    """
    import diffrax  # only now, so that a command whose code is stored does without it

    from jaxepi.integrate.initial_value import CHECKPOINTED, InitialValueProblem

    def differentiable(job: Integration) -> InitialValueProblem:
        problem = InitialValueProblem(job, differentiated=True)
        warn_of_unknown_switches(job.model.name, problem.dissection)
        return problem

    def recorded(job: Integration) -> tuple:
        usual = max(_RECORDED_FOR_EACH, _RECORDED_IN_ALL // members_side_by_side())
        rows = min(usual, MAX_STEPS) if job.max_steps == MAX_STEPS else job.max_steps
        return InitialValueProblem(detached(job), differentiated=True).recorded(rows)

    def replayed(adjoint: Any) -> Callable[..., Run]:
        def run(inputs: tuple[Integration, Any], wanted: Run | None = None) -> Run:
            job, steps = inputs
            return _masked(
                differentiable(job).replayed(steps or recorded(job), adjoint, wanted), job
            )

        return run

    forward_only = isinstance(job.adjoint, diffrax.ForwardMode)
    derivatives: dict[str, Any] = {
        "reverse": replayed(CHECKPOINTED if job.adjoint is None or forward_only else job.adjoint),
        "general": replayed(diffrax.DirectAdjoint()),
        "by_columns": None if job.adjoint is None else forward_only,
    }
    if job.dense:  # its values and its derivatives must be of the same steps
        run = specialised(
            lambda x: InitialValueProblem(x[0], True).replayed(x[1], diffrax.ForwardMode()),
            (job, recorded(job)),
            forward=replayed(diffrax.ForwardMode()),
            **derivatives,
        )
    else:
        run = blockwise(
            lambda x: InitialValueProblem(x[0]).solved(),
            (job, None),
            lanes_for(state_layout(job.model).size),
            lambda x: InitialValueProblem(x[0], in_lanes=True).solved_in_lockstep(),
            forward=lambda x: _masked(differentiable(x[0]).solved()),
            **derivatives,
        )
    ordered = (jnp.diff(job.times, prepend=job.start) >= 0).all()
    code = jnp.where((run.code == Code.OK) & ~ordered, Code.NOT_FINITE, run.code)
    return _masked(run._replace(code=code.astype(jnp.int32)))._replace(final=run.final, log=run.log)


def _masked(run: Run, inputs: Any = ()) -> Run:
    """Make NaN of what a run did not reach, and of its derivatives.

    A differentiated run has steps of its own, so it could fail where the plain one does not.
    Then its derivative is NaN in all the `inputs`, even in those that it never came to read.
    """
    arrays = (x for x in jax.tree.leaves(inputs) if eqx.is_inexact_array(x))
    total = sum(jnp.where(jnp.isfinite(x), x, 0.0).sum() for x in arrays)
    unknown = (total - lax.stop_gradient(total)) * jnp.where(run.code == Code.OK, 0.0, jnp.nan)

    def masked(x: Array) -> Array:
        return nan_unless(run.code == Code.OK, x) + unknown if eqx.is_inexact_array(x) else x

    parts = jax.tree.map(masked, {name: getattr(run, name) for name in _OF_THE_WHOLE_RUN})
    return run._replace(saved=nan_unless(jnp.isfinite(run.saved), run.saved), **parts)
