"""One chunk of members, as one compiled program on every local device."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from jaxepi._runtime import usable_cores
from jaxepi.compiling.jit import compiled
from jaxepi.compiling.variants import specialised_p
from jaxepi.ensemble.chance import KEY, Chance
from jaxepi.ensemble.chunk import Outputs
from jaxepi.ensemble.dimensions import dimensions
from jaxepi.ensemble.sampling import Draws
from jaxepi.ensemble.summaries import OUTPUT_AXES, Summaries
from jaxepi.errors import ModelError
from jaxepi.integrate.options import EXPLICIT
from jaxepi.integrate.status import Code, Status
from jaxepi.integrate.steps import LARGEST_DENSE
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, state_layout
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import on_cpu
from jaxepi.tracing.program import stamp

Task = Callable[[Model], Any]
_FILLS_LANES = 64  # stochastic runs of one member


class _Explicitly(eqx.Module):
    """Summaries without the implicit method, whose status says where it was needed."""

    summaries: Summaries

    def __call__(self, model: Model) -> dict[str, Any]:
        return self.summaries._outputs(model, EXPLICIT)


def _storable(value: Any) -> jax.Array:
    """No file format has JAX's narrow types, such as bfloat16. Single precision holds them all."""
    array = jnp.asarray(value)
    is_numpy = issubclass(array.dtype.type, np.number | np.bool_)
    return array if is_numpy else array.astype(jnp.float32)


def one_member(task: Task, model: Model, values: Values) -> Values:
    """The task's outputs by name, and `status`."""
    member = model.replace({name: value for name, value in values.items() if name != KEY})
    found = task(member, values[KEY]) if KEY in values else task(member)  # type: ignore[call-arg]
    # As in `simulate`, a run is sound even where an output of the model is 0/0.
    unchecked = set(OUTPUT_AXES) if isinstance(task, Summaries | Chance | _Explicitly) else set()
    if isinstance(found, Trajectory):
        if "status" in (series := {**found.states, **found.outputs}):
            kind = "compartment" if "status" in found.states else "output"
            raise ModelError(
                f"An ensemble has its own 'status': return that {kind} under another name."
            )
        unchecked = set(found.outputs)
        found = {**series, "status": found.status}
    if eqx.is_array_like(found):
        found = {"value": found}
    if not isinstance(found, Mapping) or not all(
        isinstance(value, Status) if name == "status" else eqx.is_array_like(value)
        for name, value in found.items()
    ):
        raise ModelError(
            "A task must return an array, a Trajectory, or a dictionary of arrays whose entry "
            "'status', if any, is a Status."
        )
    out = OrderedDict((name, _storable(v)) for name, v in found.items() if name != "status")
    # Names that clash are refused here, before any member has run.
    dimensions(task, model, {name: value.ndim for name, value in out.items()} | {"status": 0})
    checked = (value for name, value in out.items() if name not in unchecked)
    finite = jnp.array([jnp.isfinite(value).all() for value in checked], bool).all()
    code = found["status"].code if "status" in found else Code.OK
    code = jnp.where((code == Code.OK) & ~finite, Code.NOT_FINITE, code)
    valid = (state_layout(member).flatten(member.initial_state()) >= 0).all()
    out["status"] = jnp.where(valid, code, Code.INVALID_INPUT).astype(jnp.int8)
    return out


def _has_plain_loop(jaxpr: Any) -> bool:
    """Whether the program has a loop that does not say how it should be batched."""
    return any(
        equation.primitive.name in ("scan", "while")
        or any(map(_has_plain_loop, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive is not specialised_p or not equation.params["variants"].batcher
    )


def many_members(task: Task, model: Model, draws: Values, vectorize: bool | None) -> Values:
    """Simulations and R0 batch themselves well on any device. Other loops run faster on a CPU one
    member after another, as each then takes only its own steps."""
    member = jax.jit(functools.partial(one_member, task, model), inline=True)
    if vectorize is None and isinstance(task, Chance):
        vectorize = not on_cpu() or task.runs < _FILLS_LANES
    elif vectorize is None:
        first = {name: column[0] for name, column in draws.items()}
        vectorize = not (on_cpu() and _has_plain_loop(jax.make_jaxpr(member)(first).jaxpr))
    return jax.vmap(member)(draws) if vectorize else jax.lax.map(member, draws)


def first_member(draws: Draws) -> Draws:
    return {name: column[0, ...] for name, column in draws.items()}


def stamp_of(task: Task, model: Model, draws: Draws) -> str:
    """A user's task may read globals, which `jit` would not notice."""
    if type(task).__module__.startswith("jaxepi.") and getattr(task, "controls", None) is None:
        return ""
    return stamp(one_member, task, model, first_member(draws))


@functools.partial(compiled, whole_models=True)
def _chunk(
    task: Task,
    model: Model,
    draws: Values,
    vectorize: bool | None,
    devices: tuple[Any, ...],
    stamp: str,
) -> Values:
    if len(devices) == 1:
        return many_members(task, model, draws, vectorize)
    arrays, rest = eqx.partition((task, model), eqx.is_array)

    def shard(arrays: Any, draws: Values) -> Values:
        task, model = eqx.combine(arrays, rest)
        return many_members(task, model, draws, vectorize)

    return jax.shard_map(
        shard,
        mesh=Mesh(np.array(devices), ("member",)),
        in_specs=(PartitionSpec(), PartitionSpec("member")),
        out_specs=PartitionSpec("member"),
        check_vma=False,
    )(arrays, draws)


def run_chunk(
    task: Task, model: Model, draws: Draws, size: int, vectorize: bool | None, stamp: str = ""
) -> Outputs:
    """Run up to `size` members. A short chunk repeats its last, so that it compiles nothing new."""
    devices = tuple(jax.local_devices())
    count = len(next(iter(draws.values())))
    width = -(-size // len(devices)) * len(devices)
    rows = slice(None) if count == width else np.minimum(np.arange(width), count - 1)
    padded: Any = {name: column[rows] for name, column in draws.items()}

    def outputs(task: Task) -> Outputs:
        found = _chunk(task, model, padded, vectorize, devices, stamp)
        return {name: np.asarray(value)[:count] for name, value in found.items()}

    is_large = state_layout(model).size > LARGEST_DENSE
    if not (is_large and type(task) is Summaries and task.optimize is None and task.solver is None):
        return outputs(task)
    # A large model's implicit method is slow to compile, so it waits until a member needs it.
    found = outputs(_Explicitly(task))
    if (stiff := found["status"] == Code.STIFF).any():
        for name, again in outputs(task).items():
            found[name] = np.where(stiff, again.T, found[name].T).T
    return found


def local_threads() -> int:
    """JAX shows all of a machine's cores as one device, which threads can keep busy."""
    return usable_cores() if on_cpu() and jax.local_device_count() == 1 else 1
