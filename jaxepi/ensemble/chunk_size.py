"""How many members to run in one call."""

import jax

from jaxepi.control.sizing import first_capacity, suits_newton
from jaxepi.ensemble.chance import Chance
from jaxepi.ensemble.kernel import Task
from jaxepi.ensemble.summaries import Summaries
from jaxepi.model.base import Model, control_layout, output_layout, state_layout
from jaxepi.tracing.flow import on_cpu, precision

# The most runs, and the most optima. More would gain nothing, and delay progress and checkpoints.
_ON_CPU, _ON_ACCELERATOR = (8192, 32), (2**20, 2**14)
_CPU_BYTES = 32_000_000  # for each thread
_UNKNOWN_BYTES = 2_000_000_000  # free on a device that does not say
_USED_SHARE = 0.5  # of what is free, as a member's size is only estimated
_STEPPER_ARRAYS, _SEARCH_ARRAYS = 100, 16  # held at once: of the state, and of the whole mesh


def default_chunk_size(model: Model, task: Task, count: int) -> int:
    summaries = task if isinstance(task, Summaries) else Summaries()
    optimises = summaries.optimize is not None
    size = state_layout(model).size + output_layout(model).size
    numbers = size * (summaries.points + _STEPPER_ARRAYS)
    if isinstance(task, Chance):
        numbers = size * (task.points + _STEPPER_ARRAYS) * task.runs
    if on_cpu():  # which optimises one member at a time, and has threads to share chunks among
        by_memory = _CPU_BYTES // (numbers * precision().dtype.itemsize)
        return max(1, min(_ON_CPU[optimises], by_memory, _power_of_two(count // 8)))
    numbers += _search_numbers(model) if optimises else 0
    by_memory = int(_USED_SHARE * _free_bytes()) // (numbers * precision().dtype.itemsize)
    return jax.local_device_count() * _power_of_two(min(_ON_ACCELERATOR[optimises], by_memory))


def _power_of_two(most: int) -> int:
    """So that runs of a similar size share their compiled code."""
    return 2 ** max(0, most.bit_length() - 1)


def _search_numbers(model: Model) -> int:
    paths = any(rule.kind == "path" for rule in model.constraints.values())
    controls = control_layout(model).size
    gains = controls if suits_newton(model) else 0
    intervals = first_capacity(model, paths, 1.0, None, None)
    return intervals * (state_layout(model).size + controls) * (_SEARCH_ARRAYS + gains)


def _free_bytes() -> int:
    """On the local device that has least."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(s.get("bytes_limit", _UNKNOWN_BYTES) - s.get("bytes_in_use", 0) for s in stats)
