"""`vmap` with the members on the last axis, not the first, even inside loops.

A CPU's vector instructions work along the last axis. `vmap` leaves a model's handful of
compartments there, and is then slower than taking the members one by one.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from jaxepi.batching.operations import apply, contract, is_contraction, spread, varies
from jaxepi.batching.varying import (
    ACROSS_MEMBERS,
    Flags,
    Varying,
    callee,
    split_scan,
    split_while,
)
from jaxepi.tracing.program import bind

Arrays = Sequence[Array]


def _named(program: Any, inputs: Arrays) -> dict[Any, Array]:
    variables = *program.jaxpr.constvars, *program.jaxpr.invars
    return dict(zip(variables, (*program.consts, *inputs), strict=True))


def _read(known: dict[Any, Array], variables: Sequence[Any]) -> list[Array]:
    return [v.val if isinstance(v, Literal) else known[v] for v in variables]


class Lanes:
    """Evaluates a traced program for `count` members at once. It cannot be differentiated."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._varying = Varying()

    def prepared(
        self, program: Any, inputs: Arrays, varying: Sequence[bool]
    ) -> Callable[[Arrays], list[Array]]:
        """Return the program as a function of the inputs that vary between members.

        Those have a further, last axis, and so have all the outputs. What depends on none of them,
        such as the search for pulses, is computed now, and not again for each block of members.
        """
        jaxpr, later = program.jaxpr, []
        own = list(itertools.compress(jaxpr.invars, varying))
        shared = _named(program, inputs)
        for variable in own:
            del shared[variable]
        for equation in jaxpr.eqns:
            if not equation.effects and all(
                isinstance(v, Literal) or v in shared for v in equation.invars
            ):
                self._extend(shared, [equation])
            else:
                later.append(equation)

        def run(block: Arrays) -> list[Array]:
            known = self._extend(shared | dict(zip(own, block, strict=True)), later)
            outputs = jaxpr.outvars
            return self._widen(_read(known, outputs), outputs, (True,) * len(outputs))

        return run

    def _run(self, program: Any, *inputs: Array) -> list[Array]:
        return _read(
            self._extend(_named(program, inputs), program.jaxpr.eqns), program.jaxpr.outvars
        )

    def _extend(self, known: dict[Any, Array], equations: Sequence[JaxprEqn]) -> dict[Any, Array]:
        """Evaluate the equations, adding their results to the known values."""
        sources = {v: equation for equation in equations for v in equation.outvars}
        for equation in equations:
            values, first = _read(known, equation.invars), next(iter(equation.invars), None)
            source = None if first is None or isinstance(first, Literal) else sources.get(first)
            if source and is_contraction(equation, source) and varies(values[0], first):
                results: Arrays = [contract(equation, source, _read(known, source.invars))]
            else:
                results = self._evaluate(equation, values)
            known.update(zip(equation.outvars, results, strict=True))
        return known

    def _evaluate(self, equation: JaxprEqn, values: Arrays) -> Arrays:
        name = equation.primitive.name
        varying = tuple(map(varies, values, equation.invars))
        if not any(varying) or name in ACROSS_MEMBERS:
            found = bind(equation, *values)
        elif (program := callee(equation)) is not None:
            return self._run(program, *values)
        elif name in ("cond", "scan", "while"):
            flow = {"cond": self._cond, "scan": self._scan, "while": self._while}[name]
            return flow(equation, values, self._varying.results(equation, varying))
        else:
            found = apply(equation, values, self._count)
        return found if equation.primitive.multiple_results else [found]

    def _widen(self, values: Arrays, variables: Sequence[Any], flags: Flags) -> list[Array]:
        return [
            spread(value, variable, self._count) if flag else value
            for value, variable, flag in zip(values, variables, flags, strict=False)
        ]

    def _cond(self, equation: JaxprEqn, values: Arrays, flags: Flags) -> Arrays:
        index, *operands = values
        branches = [
            lambda branch=branch: self._widen(self._run(branch, *operands), equation.outvars, flags)
            for branch in equation.params["branches"]
        ]
        if jnp.ndim(index) == 0:
            return lax.switch(index, branches)
        results = zip(*(branch() for branch in branches), strict=True)
        return [lax.select_n(jnp.broadcast_to(index, each[0].shape), *each) for each in results]

    def _while(self, equation: JaxprEqn, values: Arrays, flags: Flags) -> Arrays:
        for_test, for_body, start = split_while(equation, values)

        def unfinished(carry: Arrays) -> Array:
            return self._run(equation.params["cond_jaxpr"], *for_test, *carry)[0]

        def body(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
            live, old = state
            new = self._run(equation.params["body_jaxpr"], *for_body, *old)
            new = self._widen(new, equation.outvars, flags)
            if jnp.ndim(live):
                new = [jnp.where(live, *pair) for pair in zip(new, old, strict=True)]
            return unfinished(new), new

        carry: Arrays = self._widen(start, equation.outvars, flags)
        return lax.while_loop(lambda state: jnp.any(state[0]), body, (unfinished(carry), carry))[1]

    def _scan(self, equation: JaxprEqn, values: Arrays, flags: Flags) -> Arrays:
        constants, start, scanned = split_scan(equation, values)
        program = equation.params["jaxpr"]

        def body(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            found = self._run(program, *constants, *carry, *row)
            found = self._widen(found, program.jaxpr.outvars, flags)
            return found[: len(start)], found[len(start) :]

        options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        first: Arrays = self._widen(start, equation.outvars, flags)
        carry, rows = lax.scan(body, first, scanned, **options)
        return [*carry, *rows]
