"""What a function computes just now, with all that it reads from globals and closures."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


@dataclass(frozen=True)
class Identity:
    """Equal for programs that compute the same. Only `digest` holds from process to process."""

    digest: str
    callbacks: tuple[Any, ...] = ()  # Python functions, of which the digest knows only the names
    answering: tuple[Any, ...] = ()  # those of them that return values to the program


_inner: WeakKeyDictionary[Any, Identity] = WeakKeyDictionary()  # `jit` reuses its programs


def bind(equation: JaxprEqn, *values: Any) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(
            *values, **equation.primitive.get_bind_params(equation.params)
        )


def trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    """A new trace, in the arrays among the arguments. JAX would reuse one of `function` itself."""
    return trace_with_shapes(function, *arguments)[0]


def trace_with_shapes(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """Also return the result's tree of shapes, since a program has no names for its results."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return jax.make_jaxpr(lambda a: function(*eqx.combine(a, rest)), return_shape=True)(arrays)


def without_repeats(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function with each repeated operation done once.

    XLA merges repeats too, but only after autodiff has given each a reverse pass of its own. A
    force of infection or a network that both the rates and the cost call would cost twice.
    """

    def once(*arguments: Array) -> Array:
        program, done = jax.make_jaxpr(function)(*arguments), dict[Any, Any]()
        inputs = *program.jaxpr.constvars, *program.jaxpr.invars
        known = dict(zip(inputs, (*program.consts, *arguments), strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else known[variable]

        def key_of(variable: Any) -> Any:
            if isinstance(variable, Literal):
                return variable.aval, np.asarray(variable.val).tobytes()
            return id(known[variable])

        for equation in program.jaxpr.eqns:
            key: Any = equation.primitive, *equation.params.items(), *map(key_of, equation.invars)
            if equation.effects or not _is_hashable(key):
                key = object()
            if key not in done:
                found = bind(equation, *map(read, equation.invars))
                done[key] = found if equation.primitive.multiple_results else [found]
            known.update(zip(equation.outvars, done[key], strict=True))
        return read(*program.jaxpr.outvars)

    return once


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def reads_time(function: Callable[..., Any], *rest: Any) -> bool:
    """Whether `function(t, *rest)` makes any use of `t`."""
    program = jax.make_jaxpr(function)(0.0, *rest).jaxpr
    read = [v for equation in program.eqns for v in equation.invars] + list(program.outvars)
    return any(v is program.invars[0] for v in read)


def closes_over_tracers(program: ClosedJaxpr) -> bool:
    return any(isinstance(constant, jax.core.Tracer) for constant in program.consts)


def stamp(function: Callable[..., Any], *arguments: Any) -> str:
    """Pass this to `jit` beside a user's function, to have it compiled again if it has changed."""
    program, shapes = trace_with_shapes(function, *arguments)
    identity = identify(program)
    unique = uuid.uuid4() if identity.callbacks or closes_over_tracers(program) else None
    return f"{identity.digest}{jax.tree.structure(shapes)}{unique}"


def identify(program: ClosedJaxpr | Jaxpr, *, numbers: bool = True) -> Identity:
    """Read from the program itself, as its printed text leaves out large constants.

    Without `numbers`, the values of its outermost constants and literals do not count.
    """
    digest = hashlib.sha256()
    callbacks: list[Any] = []
    answering: list[Any] = []

    def add(value: Any, numbers: bool = True) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if value not in _inner:
                _inner[value] = identify(value)
            add(_inner[value].digest)
            callbacks.extend(_inner[value].callbacks)
            answering.extend(_inner[value].answering)
        elif isinstance(value, tuple | list):
            add(len(value))
            for item in value:
                add(item, numbers)
        elif hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, type):
            add(f"{value.dtype}{value.shape}")
            if numbers and not isinstance(value, jax.core.Tracer) and hasattr(value, "__array__"):
                keys = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
                digest.update(np.asarray(jax.random.key_data(value) if keys else value).tobytes())
        elif not hasattr(value, "call_wrapped"):  # which is a derivative's rule, yet to be traced
            digest.update(_ADDRESS.sub("", f"{value!r};").encode())

    def add_variables(variables: Sequence[Any]) -> None:
        add([_value(v) if isinstance(v, Literal) else places[v] for v in variables], numbers)

    jaxpr = getattr(program, "jaxpr", program)
    places = {v: k for k, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    add([list(getattr(program, "consts", ())), [str(v.aval) for v in places]], numbers)
    for equation in jaxpr.eqns:
        add((equation.primitive.name, sorted(equation.params.items())))
        add_variables(equation.invars)
        places.update({v: len(places) + k for k, v in enumerate(equation.outvars)})
        if (callback := equation.params.get("callback")) and not _only_raises(callback):
            callbacks.append(callback)
            answering.extend([callback] if equation.outvars else [])
    add_variables(jaxpr.outvars)
    return Identity(digest.hexdigest(), tuple(callbacks), tuple(answering))


def _only_raises(callback: Any) -> bool:
    """Whether it is that of `equinox.error_if`, with which diffrax checks its arguments."""
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)  # type: ignore[attr-defined]


def _operands(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from equation.invars
    yield from jaxpr.outvars


@dataclass(frozen=True)
class _Form:
    identity: Identity
    jaxpr: Jaxpr = field(compare=False)


class Traced(eqx.Module):
    """A function of one array as it is now. Its numbers are leaves, so that other values of them
    share compiled code, and values that it closes over can be batched and differentiated."""

    form: _Form = eqx.field(static=True)
    constants: list[Any]
    literals: list[Any]

    @classmethod
    def of(cls, function: Callable[[Array], Array], example: Any) -> "Traced":
        program = trace(function, example)
        literals = [_value(v) for v in _operands(program.jaxpr) if isinstance(v, Literal)]
        constants = [c if eqx.is_array(c) else np.asarray(c) for c in program.consts]
        return cls(_Form(identify(program, numbers=False), program.jaxpr), constants, literals)

    def __call__(self, argument: Array) -> Array:
        jaxpr, literals = self.form.jaxpr, iter(self.literals)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        known = dict(zip(inputs, (*self.constants, argument), strict=True))

        def read(variables: Sequence[Any]) -> list[Array]:
            return [next(literals) if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            found = bind(equation, *read(equation.invars))
            results = found if equation.primitive.multiple_results else [found]
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)[0]
