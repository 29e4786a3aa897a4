"""How a model's code depends on time, and where it switches, read from its traced program.

Each value is followed through the program as constant in time, affine in time, either of those
between switches, or neither. A comparison of affine values switches at a time that can be computed,
and differentiated. Of a `floor`, a remainder, or a comparison that follows one, the next switch can
be. Sums, products, waves and exponentials of time cannot hide a pulse. The result of any other
operation on time might, and is returned as a signal to be searched.

A latch is a part of the state that only events change. Given its present value, the next switch
that it times can be computed too.
"""

import copy
import enum
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Float

from jaxepi.tracing.program import bind

Named = Mapping[str, Array]


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LINEAR = _names("""
    add add_any broadcast_in_dim concatenate copy neg pad reduce_sum reshape rev slice squeeze stack
    sub transpose unstack
""")
_PRODUCTS = _names("mul dot_general")
_PLAIN = _LINEAR | _PRODUCTS | _names("and not or xor select_n square stop_gradient")
_WAVES = _names("sin cos exp")
_ROOTS = _names("sqrt cbrt pow")
_COMPARISONS = _names("lt le gt ge")
_STAIRS = _names("floor ceil round sign rem argmax argmin")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
_CONTINUOUS = ("_interp", "sinc", "hypot")  # their comparisons choose among pieces that meet


class _Time(enum.IntEnum):
    CONSTANT = 0
    STAIRS = 1  # constant between known switches
    AFFINE = 2
    PIECEWISE = 3  # affine between them
    OTHER = 4


class _Value(NamedTuple):
    array: Any  # None while only classifying
    time: _Time = _Time.CONSTANT
    on_state: bool = False
    on_latch: bool = False


@dataclass
class Findings:
    """What one pass over the program finds. The arrays are values at the time of the pass."""

    gaps: list[Array] = field(default_factory=list)  # affine; a rate switches where one is zero
    local_gaps: list[Array] = field(default_factory=list)  # likewise, but only piecewise affine
    whole: list[bool] = field(default_factory=list)  # of each: it switches at every whole number
    signals: list[Array] = field(default_factory=list)
    phases: list[Array] = field(default_factory=list)  # of the sines and cosines of affine time
    unlocated: list[Array] = field(default_factory=list)  # what other switches in time depend on
    state_switch: bool = False
    latch_switch: bool = False  # a latch enters a local gap
    steep: bool = False  # it takes a root of the state, which has no slope at zero


class Dissection:
    """Of `function(t, x, u)`, where x and u are all that moves along a run."""

    def __init__(
        self, function: Callable[..., Any], x: Named, u: Named, latches: Collection[str] = ()
    ) -> None:
        self._x, self._u, self._latches = dict(x), u, latches
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        self._program, self.shapes = trace(jnp.zeros(()), self._x, u)
        self.outline = self.at(None)  # with None in place of each array

    def given(self, x: Named) -> "Dissection":
        """With the latches as they are in this state."""
        current = copy.copy(self)
        if self.outline.latch_switch:
            current._x = self._x | {name: x[name] for name in self._latches}
        return current

    def _inputs(self, t: Array | None, x: Named, u: Named) -> list[_Value]:
        latched = [name in self._latches for name in sorted(x)] + [False] * len(u)
        leaves = zip(jax.tree.leaves((dict(x), u)), latched, strict=True)
        state = (_Value(leaf, on_state=not latch, on_latch=latch) for leaf, latch in leaves)
        return [_Value(t, _Time.AFFINE), *state]

    def at(self, t: Array | None, local_offsets: Sequence[Array] = ()) -> Findings:
        walk = _Walk(t is not None, (), local_offsets)
        walk.run(self._program, self._inputs(t, self._x, self._u))
        return walk.found

    def next_switch(self, t: Array, delay: Array | None = None) -> Array:
        """Of those that repeat, the first after `t`. With a `delay`, as in `staggered`."""
        offsets = () if delay is None else self._local_offsets(t, delay)
        gaps, slopes = self._local_gaps(t, offsets)
        times = []
        for gap, slope, whole in zip(gaps, slopes, self.outline.whole, strict=True):
            level = jnp.floor(gap) + (slope > 0) if whole else 0.0
            wait = (level - gap) / jnp.where(slope == 0, 1.0, slope)
            times.append(jnp.where((slope != 0) & (wait >= 0), t + wait, jnp.inf).ravel())
        joined = jnp.concatenate(times)
        return joined[joined.argmin()]

    def _local_gaps(self, t: Array, offsets: Sequence[Array] = ()) -> tuple[list, list]:
        return jax.jvp(lambda t: self.at(t, offsets).local_gaps, (t,), (jnp.ones(()),))

    def _local_offsets(self, t: Array, most: Array) -> list[Array]:
        if not self.outline.local_gaps:
            return []
        # Not at the very start, where a floor would dip below zero.
        most = jnp.where(t > 2 * most, most, 0.0)
        return _offsets(self._local_gaps(jax.lax.stop_gradient(t))[1], most, first=0.3)[0]

    def switching_times(self) -> Float[Array, " switches"]:
        times = [jnp.zeros(0)]
        for start, slope in zip(*self._gaps(), strict=True):
            time = jnp.where(slope == 0, jnp.inf, -start / jnp.where(slope == 0, 1.0, slope))
            times.append(time.ravel())
        return jnp.concatenate(times)

    def highest_frequency(self) -> Array:
        """Return the greatest angular frequency of its waves in time, or zero if it has none."""
        if not self.outline.phases:
            return jnp.zeros(())
        slopes = jax.jvp(lambda t: self.at(t).phases, (jnp.zeros(()),), (jnp.ones(()),))[1]
        return jax.lax.stop_gradient(jnp.array([jnp.abs(slope).max() for slope in slopes]).max())

    def staggered(self, most: Array) -> tuple[Callable[..., Any], Float[Array, " switches"]]:
        """The function with each switch delayed by its own tiny time, and the switching times.

        Where a switch coincides with another, or with any other stop, the solver cannot tell how
        much of the jump moves with which.
        """
        offsets, delays = _offsets(self._gaps()[1], most, first=0.0)

        def function(t: Array, x: Named, u: Named) -> Any:
            walk = _Walk(True, offsets, self.given(x)._local_offsets(t, most))
            found = walk.run(self._program, self._inputs(t, x, u))
            return jax.tree.unflatten(jax.tree.structure(self.shapes), [v.array for v in found])

        return function, self.switching_times() + delays

    def _gaps(self) -> tuple[list[Array], list[Array]]:
        """At time zero, and their slopes."""
        if not self.outline.gaps:
            return [], []
        return jax.jvp(lambda t: self.at(t).gaps, (jnp.zeros(()),), (jnp.ones(()),))


def _offsets(slopes: Sequence[Array], most: Array, first: float) -> tuple[list[Array], Array]:
    """By how much each gap must move for its own delay, and those delays."""
    slopes, most = jax.lax.stop_gradient((slopes, most))
    ends = np.cumsum([0, *(slope.size for slope in slopes)])
    delays = most * (0.5 + (first + np.arange(ends[-1]) * 0.618034) % 0.5)
    spans = zip(slopes, ends, ends[1:], strict=False)
    return [slope * delays[a:b].reshape(slope.shape) for slope, a, b in spans], delays


class _Walk:
    def __init__(
        self, evaluates: bool, offsets: Sequence[Array], local_offsets: Sequence[Array]
    ) -> None:
        self.found, self._evaluates = Findings(), evaluates
        self._offsets, self._local_offsets = iter(offsets), iter(local_offsets)

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        values = (*map(_Value, program.consts), *inputs)
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), values, strict=True))

        def read(variables: Sequence[Any]) -> list[_Value]:
            return [_Value(v.val) if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if name in _CALLS and equation.params.get("name") not in _CONTINUOUS:
            return self.run(equation.params[_CALLS[name]], inputs)
        on_latch, known = any(value.on_latch for value in inputs), len(self.found.local_gaps)
        results = self._primitive(equation, inputs, on_latch)
        self.found.latch_switch |= on_latch and len(self.found.local_gaps) > known
        return [value._replace(on_latch=on_latch) for value in results]

    def _primitive(self, equation: JaxprEqn, inputs: list[_Value], on_latch: bool) -> list[_Value]:
        name = equation.primitive.name
        arrays: Sequence[Any] = [None] * len(equation.outvars)
        if self._evaluates:
            result = bind(equation, *(value.array for value in inputs))
            arrays = result if equation.primitive.multiple_results else [result]
        time = max((v.time for v in inputs), default=_Time.CONSTANT)
        on_state = any(v.on_state for v in inputs)
        switches = _switches(equation)
        self.found.state_switch |= switches and on_state
        self.found.steep |= name in _ROOTS and on_state
        if time == _Time.CONSTANT:
            return [_Value(array, _Time.CONSTANT, on_state) for array in arrays]
        if time == _Time.STAIRS:
            return [_Value(array, _Time.OTHER if on_state else time, on_state) for array in arrays]
        linear = time <= _Time.PIECEWISE and not on_state
        affine = all(value.time in (_Time.CONSTANT, _Time.AFFINE) for value in inputs)
        if linear and switches and name in _COMPARISONS:
            once = affine and not on_latch
            return [_Value(self._compared(equation, inputs, arrays[0], once), _Time.STAIRS)]
        if linear and name in ("eq", "ne"):  # which differs only at instants
            return [_Value(arrays[0], _Time.STAIRS)]
        if linear and switches and _repeats(equation, inputs):
            time = _Time.PIECEWISE if name == "rem" else _Time.STAIRS
            return [_Value(self._rounded(equation, inputs, arrays[0]), time)]
        if name in ("sin", "cos") and time == _Time.AFFINE:
            self.found.phases.append(inputs[0].array)
        if not _is_plain(equation, inputs):
            self.found.signals += arrays
            self.found.state_switch |= switches and on_latch
            if switches and not (on_state or on_latch):
                self.found.unlocated += [value.array for value in inputs]
        time = _Time.AFFINE if affine else _Time.PIECEWISE
        time = time if linear and _is_linear(equation, inputs) else _Time.OTHER
        return [_Value(array, time, on_state) for array in arrays]

    def _compared(self, equation: JaxprEqn, inputs: list[_Value], result: Any, once: bool) -> Any:
        gap: Any = jnp.subtract(*(value.array for value in inputs)) if self._evaluates else None
        offset = next(self._offsets if once else self._local_offsets, None)
        if once:
            self.found.gaps.append(gap)
        else:
            self.found.local_gaps.append(gap if offset is None else gap - offset)
            self.found.whole.append(False)
        return result if offset is None else bind(equation, gap, offset.astype(gap.dtype))

    def _rounded(self, equation: JaxprEqn, inputs: list[_Value], result: Any) -> Any:
        name, (x, *divisor) = equation.primitive.name, (value.array for value in inputs)
        if (offset := next(self._local_offsets, None)) is not None:
            shift = (offset * divisor[0] if divisor else offset).astype(x.dtype)
            x = x - shift
            result = bind(equation, x, *divisor)
            result = result + shift if divisor else result
        if self._evaluates:
            x = x / divisor[0] if divisor else x + 0.5 * (name == "round")
        self.found.local_gaps.append(x)
        self.found.whole.append(True)
        return result


def _repeats(equation: JaxprEqn, inputs: Sequence[_Value]) -> bool:
    """Whether it switches at evenly spaced values of its first input."""
    name = equation.primitive.name
    if name == "rem":
        return inputs[1].time <= _Time.STAIRS
    return name in ("floor", "ceil", "round") or _truncates(equation)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _truncates(equation: JaxprEqn) -> bool:
    converts = equation.primitive.name == "convert_element_type"
    return converts and _is_real(equation.invars[0]) and not _is_real(equation.outvars[0])


def _switches(equation: JaxprEqn) -> bool:
    """Whether its result jumps as a real input varies."""
    name = equation.primitive.name
    if name in _COMPARISONS | _STAIRS:
        return _is_real(equation.invars[0])
    if name in ("cond", "scan", "while", "jit") and equation.params.get("name") not in _CONTINUOUS:
        return any(_switches(e) for inner in jaxprs_in_params(equation.params) for e in inner.eqns)
    return _truncates(equation)


def _is_linear(equation: JaxprEqn, inputs: Sequence[_Value]) -> bool:
    name, varying = equation.primitive.name, [value.time > _Time.STAIRS for value in inputs]
    if name == "convert_element_type":
        return not _truncates(equation)
    if name == "div":
        return not varying[1]
    if name == "select_n":
        return not varying[0]
    return name in _LINEAR or (name in _PRODUCTS and sum(varying) == 1)


def _is_plain(equation: JaxprEqn, inputs: Sequence[_Value]) -> bool:
    """Whether its result has no feature in time much narrower than those of its inputs."""
    name = equation.primitive.name
    if name == "integer_pow":
        return 0 <= equation.params["y"] <= 2
    if name in _WAVES:
        return inputs[0].time == _Time.AFFINE
    return name in _PLAIN or _is_linear(equation, inputs)
