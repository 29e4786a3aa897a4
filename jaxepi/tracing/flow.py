"""Control flow that runs in Python when it can, and is compiled when it must be.

An algorithm written with `xp`, `while_loop` and `cond` around compiled kernels serves both kinds
of call. Called plainly it runs on NumPy values, compiles only the kernels that it comes to, and
can be interrupted. Under a transformation the same lines trace to one program.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

State = TypeVar("State")
Result = TypeVar("Result")


def tracing() -> bool:
    """Whether the caller is under `jit`, `vmap`, `grad` or any other transformation."""
    return type(jax.extend.core.find_top_trace(())).__name__ != "EvalTrace"


def staging() -> bool:
    """Whether the caller is being compiled, so that no value can be looked at."""
    return tracing() and isinstance(jax.device_put(np.False_), jax.core.Tracer)


def when_differentiated(tree: Any, react: Callable[[], None]) -> None:
    """Call `react` if a derivative is taken in any of these values, now or after a `jit`."""

    def notice(_: Any, tangents: Sequence[Any]) -> Any:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents):
            react()
        return (), ()

    watch: Any = jax.custom_jvp(lambda *_: ())
    watch.defjvp(notice, symbolic_zeros=True)
    watch(*(leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)))


def is_double() -> bool:
    return bool(jax.enable_x64.value)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def precision() -> Any:
    """The limits of the floats in use. `jnp.finfo(float)` is always of double precision."""
    return np.finfo(np.float64 if is_double() else np.float32)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp if tracing() else np, name)


xp: Any = _Namespace()


def fetch(tree: State) -> State:
    """A kernel's result as `xp` takes it. An operation on a JAX array would compile."""
    return tree if tracing() else jax.tree.map(np.asarray, tree)


def while_loop(
    unfinished: Callable[[State], Any], body: Callable[[State], State], state: State
) -> State:
    if tracing():
        return lax.while_loop(unfinished, body, state)
    with np.errstate(all="ignore"):  # as in JAX, a branch that `where` drops may be undefined
        while unfinished(state):
            state = body(state)
    return state


def anywhere(flag: Any) -> Any:
    """Under `vmap`, for any member, so that a loop or a branch stays common to them all."""
    return eqxi.unvmap_any(flag) if tracing() else flag


def in_parts(going: Array) -> Array:
    """The flag, by way of an operation that keeps XLA from making its loop one native function.

    The loops within it are then compiled apart, on several cores. It suits a loop of long trips.
    """
    return lax.sort(jnp.stack([going, going]))[0]


def cond(when: Any, this: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    if tracing():
        return lax.cond(when, this, otherwise)
    return this() if when else otherwise()


def choose(when: Any, this: State, otherwise: State) -> State:
    if tracing():
        return jax.tree.map(lambda a, b: jnp.where(when, a, b), this, otherwise)
    return this if when else otherwise


def first_of(cases: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    """The code of the first case whose condition holds."""
    for when, code in reversed(cases):
        otherwise = choose(when, code, otherwise)
    return xp.asarray(otherwise, np.int32)


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    return lax.map(function, rows) if tracing() else xp.stack([function(row) for row in rows])


def placeholder(kind: Any, compute: Callable[[], Result]) -> Result:
    """A named tuple to start a loop with, that is never read. A traced loop needs its shapes."""
    if not tracing():
        return kind(*[None] * len(kind._fields))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(listener: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(template: str, *values: Any) -> None:
    """Tell the listener of progress, if there is one and the values can be looked at."""
    if (listener := _listener.get()) is not None and not tracing():
        listener(template.format(*(np.asarray(value).item() for value in values)))
