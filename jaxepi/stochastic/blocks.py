"""Many runs, in blocks that a CPU's threads share."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxepi._runtime import usable_cores
from jaxepi.errors import ModelError
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import state_layout
from jaxepi.model.event import events_of
from jaxepi.model.latched import latched
from jaxepi.model.validate import check_count, undefined_at_start
from jaxepi.stochastic.channels import Channels
from jaxepi.stochastic.walk import Walk, Walked, walk_together
from jaxepi.tracing.flow import is_double, on_cpu

Result = TypeVar("Result")
MOST_RUNS = 100_000_000
# Runs times states: what stays in a CPU's cache, and what keeps a GPU busy.
_ON_CPU, _ON_ACCELERATOR, _SAVED = 2**11, 2**20, 2**25
_FEW = 16


def key_of(seed: int | None, key: Array | None) -> UInt32[Array, " 2"]:
    """A seed stands for `jax.random.key(seed)`."""
    if key is None:
        check_count("seed", seed := 0 if seed is None else seed, 2**63 - 1, least=0)
        return np.array(divmod(seed, 2**32), np.uint32)  # type: ignore[return-value]
    if seed is not None:
        raise ModelError("Give `seed` or `key`, not both.")
    is_typed = jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if np.ndim(words) != 1 or len(words) < 2 or words.dtype != np.uint32:
        raise ModelError("`key` must be one key from jax.random.key. For a number, give `seed`.")
    return words[:2]


def _width(job: Walk, runs: int) -> int:
    """One of two sizes, so that most counts of runs share their compiled code."""
    states = state_layout(job.model).size
    most = min(
        (_ON_CPU if on_cpu() else _ON_ACCELERATOR) // states, _SAVED // (states * len(job.times))
    )
    most = 2 ** max(most.bit_length() - 1, 0)
    return min(most, _FEW) if runs <= 4 * _FEW else most


def in_blocks(
    job: Walk, key: Array, runs: int, reduce: Callable[[Walked], Result]
) -> Iterator[Result]:
    """In order. Each block is reduced by the thread that ran it."""
    width, double = _width(job, runs), is_double()

    def block(first: int) -> Result:
        with jax.enable_x64(double):  # a setting that threads do not inherit
            found = walk_together(job, key, np.arange(first, first + width, dtype=np.uint32))  # type: ignore[arg-type]
        return reduce(jax.tree.map(lambda x: np.asarray(x)[: runs - first], found))

    yield block(0)  # which compiles
    threads, waiting = usable_cores() if on_cpu() else 1, deque[Any]()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(width, runs, width):
            waiting.append(pool.submit(block, first))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def joined(blocks: list[Result]) -> Result:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def failure(job: Walk, found: Walked) -> str | None:
    """Why runs failed, by the first that did."""
    if not len(failed := np.flatnonzero(found.code)):
        return None
    first, model = failed[0], job.model
    code, culprit = Code(int(found.code[first])), int(found.culprit[first])
    cause = Status(code).message  # type: ignore[arg-type]
    if code == Code.NEGATIVE_RATE:
        route = Channels(latched(model)).labels[culprit]
        cause = (
            f"the rate of the flow {route} is negative. Write each direction as a flow of its own"
        )
    elif code == Code.NOT_WHOLE:
        flows = (f"the flow {label}" for label in Channels(latched(model)).labels)
        movers = [*flows, *(f"the event '{name}'" for name in events_of(model))]
        cause = cause.replace("a flow or a move", movers[culprit])
    elif code in (Code.OVERDRAWN, Code.ENDLESS_EVENT):
        cause = cause.replace("an event", f"the event '{list(events_of(model))[culprit]}'")
    elif found.reached[first] == 0 and (undefined := undefined_at_start(model)):
        return f"The runs of {model.name} failed. {undefined}"
    return (
        f"{len(failed):,} of {len(found.code):,} runs of {model.name} failed. In the first, at "
        f"t = {found.reached[first]:.6g}, {cause}."
    )
