"""`run_ensemble`: one task for many members, in chunks."""

import functools
import json
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from jaxepi.control.strategy import find_strategy
from jaxepi.ensemble.chance import KEY, Chance, keys_for
from jaxepi.ensemble.checkpoint import Checkpoint, UnverifiableError, fingerprints
from jaxepi.ensemble.chunk import Chunk, Outputs, layout_of
from jaxepi.ensemble.chunk_size import default_chunk_size
from jaxepi.ensemble.dataset import describe_workers, to_dataset
from jaxepi.ensemble.executors import ClusterError, on_cluster, on_threads
from jaxepi.ensemble.kernel import Task, first_member, one_member, run_chunk, stamp_of
from jaxepi.ensemble.memory import require_memory, results_bytes
from jaxepi.ensemble.sampling import Design, Draws, Members, draw, extent
from jaxepi.ensemble.summaries import Summaries
from jaxepi.errors import NegativeWarning, SolveError
from jaxepi.integrate.diagnose import negative_members
from jaxepi.limits import MAX_MEMBERS
from jaxepi.model.base import Model
from jaxepi.model.overview import assignments
from jaxepi.model.validate import check_count
from jaxepi.strata import find_element
from jaxepi.tracing.program import trace_with_shapes

# Below this many, tracing the task once more to learn its size would take longer than drawing.
_MANY_MEMBERS = 200_000


def _require_room(count: int, drawn: int, member: Mapping[str, Any]) -> None:
    """`member` has the shape and type of one member's outputs."""
    size = sum(value.size * value.dtype.itemsize for value in member.values())
    require_memory(count, results_bytes(drawn, size))


def _warn_of_unused_draws(model: Model, task: Task, draws: Draws) -> None:
    if not isinstance(task, Summaries) or task.optimize is None:
        return
    drawn = [find_element(name, model.axes) for name in draws]
    for written, value in find_strategy(model, task.optimize)[1].set.items():
        name, index = find_element(written, model.axes)
        if any(name == other and (index == part or not (index and part)) for other, part in drawn):
            shown = assignments({written: value}).replace("=", " = ")
            warnings.warn(f"strategy {task.optimize} sets {shown} in every optimum.", stacklevel=3)


def _opened(folder: Path, task: Task, model: Model, draws: Draws, size: int) -> Checkpoint | None:
    def member() -> Mapping[str, Any]:
        return trace_with_shapes(one_member, task, model, first_member(draws))[1]

    count = len(next(iter(draws.values())))
    try:
        return Checkpoint(folder, fingerprints(task, model, draws), size, member, count)
    except UnverifiableError as reason:
        warnings.warn(
            f"The checkpoint in '{folder}' is neither read nor written, since {reason}. Every "
            "member will be run.",
            stacklevel=3,
        )
        return None


def run_ensemble(
    model: Model,
    members: Members,
    task: Task | None = None,
    *,
    seed: int = 0,
    design: Design = "lhs",
    uncertainty: Mapping[str, Any] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    vectorize: bool | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Run a task for each member of an ensemble.

    A member that fails has its own `status`, and a warning says how many did. Results that
    would not fit in memory are refused.

    `model`, `members`, `seed`, `design` and `uncertainty` are as for `sample`.

    Args:
        task: a JAX function from a model to an array, a `Trajectory` or a dictionary of arrays,
            which may have a `Status` under "status". By default `Summaries()`; `Chance()`
            makes stochastic runs.
        chunk_size: members in one call; on a GPU, by default, as many as fill half its free memory.
        checkpoint: a folder that keeps finished chunks. The same call resumes from them.
        client: a Dask `Client`, to run the chunks on its workers.
        vectorize: run a chunk under `vmap` and not one by one; by default, whichever is
            likely to be faster.
        progress: called with the number of members finished, and the total.
    """
    task = Summaries() if task is None else task
    count, drawn = extent(model, members, design, uncertainty)
    if count >= _MANY_MEMBERS:
        _require_room(count, drawn, eqx.filter_eval_shape(one_member, task, model, {}))
    draws = draw(model, members, seed, design, uncertainty)
    _warn_of_unused_draws(model, task, draws)
    fed = draws
    if isinstance(task, Chance):
        task._planned(model, count)  # which refuses what cannot be run
        fed = draws | {KEY: keys_for(seed, count)}
    size = default_chunk_size(model, task, count) if chunk_size is None else chunk_size
    check_count("chunk_size", size, MAX_MEMBERS)
    size = min(size, count)
    store = None if checkpoint is None else _opened(Path(checkpoint), task, model, fed, size)
    size = store.chunk_size if store else size

    outputs: Outputs = {}
    by_worker: Counter[str] = Counter()

    def collect(index: int, chunk: Chunk) -> None:
        if not outputs:
            _require_room(count, drawn, {name: v[0] for name, v in chunk.outputs.items()})
            for name, values in chunk.outputs.items():
                outputs[name] = np.empty((count, *values.shape[1:]), values.dtype)
        if chunk.layout != (expected := layout_of({name: v[0] for name, v in outputs.items()})):
            raise SolveError(
                f"Some members gave the outputs {expected}, and others {chunk.layout}. The task "
                "changed during the run, or the workers have different versions of its code."
            )
        for name, values in chunk.outputs.items():
            outputs[name][index * size : (index + 1) * size] = values
        by_worker[json.dumps(chunk.worker)] += len(chunk.outputs["status"])
        if progress:
            progress(by_worker.total(), count)

    waiting = []
    for index in range(-(-count // size)):
        if store and (stored := store.read(index)):
            collect(index, stored)
        else:
            waiting.append(index)
    chunks = ((i, {k: v[i * size : (i + 1) * size] for k, v in fed.items()}) for i in waiting)
    stamp = stamp_of(task, model, fed)
    work = functools.partial(run_chunk, task, model, size=size, vectorize=vectorize, stamp=stamp)
    finished = on_threads(work, chunks) if client is None else on_cluster(client, work, chunks)
    try:
        with closing(finished):
            for index, chunk in finished:
                if store:
                    store.write(index, chunk)
                collect(index, chunk)
    except ClusterError as error:
        kept = f"are kept in '{checkpoint}': run again to resume" if store else "had finished"
        message = f"{error} {by_worker.total():,} of {count:,} members {kept}."
        raise ClusterError(message) from error.__cause__

    about: dict[str, object] = (
        {"design": "table"} if hasattr(members, "keys") else {"design": design, "seed": seed}
    )
    about |= {"seed": seed} if isinstance(task, Chance) else {}
    workers = [json.loads(worker) | {"members": n} for worker, n in sorted(by_worker.items())]
    results = to_dataset(model, task, draws, outputs, about | describe_workers(workers))
    for message in negative_members(model, outputs, isinstance(task, Summaries)):
        warnings.warn(message, NegativeWarning, stacklevel=2)
    if results.attrs["failed"]:
        warnings.warn(f"Some members failed. {results.attrs['outcome']}.", stacklevel=2)
    return results
