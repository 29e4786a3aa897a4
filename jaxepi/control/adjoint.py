"""Costates and the gradient of the cost, by reverse-mode autodiff through the recorded steps."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Input
from jaxepi.control.mesh import Mesh
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Adjoint, Index, Path
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.steps import Number, TakeStep, Vector

_Carry = tuple[Vector, Input, Number]


@compiled
def adjoint(problem: Problem, mesh: Mesh, path: Path) -> Adjoint:
    steps, stepper = path.steps, problem.stepper(path.steps.rtol)

    def interval(i: Index, carry: tuple[Vector, Adjoint]) -> tuple[Vector, Adjoint]:
        costate, out = carry
        k = mesh.span - 1 - i
        u = problem.box.interior(get(path.controls, k))

        def step_back(back: Index, carry: _Carry) -> _Carry:
            t, h, stiff, z = steps.step(k, back)

            def pull(method: TakeStep) -> _Carry:
                def step(z: Vector, u: Input) -> tuple[Vector, Vector]:
                    return method(problem.field(u), t, h, z)[:2]

                _, pullback, error = jax.vjp(step, stepper.off_zero(z), u, has_aux=True)
                costate, slope = pullback(carry[0])
                return costate, slope, jnp.abs((carry[0] * error).sum())

            costate, slope, error = stepper.again(stiff, pull, carry)
            return costate, carry[1] + slope, carry[2] + error

        def with_penalty(side: int, costate: Vector, slope: Input) -> tuple[Vector, Input]:
            if not problem.has_path_penalty:
                return costate, slope
            point = stepper.off_zero(steps.at_side(problem, mesh, k, side)), u
            more = jax.grad(problem.path_penalty, (3, 4))(k, mesh.interval(k), side, *point)
            return costate + more[0], slope + more[1]

        end = *with_penalty(1, costate, jnp.zeros_like(u)), out.error
        count = eqxi.unvmap_max(steps.count_in(k))
        costate, slope, error = lax.fori_loop(0, count, step_back, end)
        costate, slope = with_penalty(0, costate, slope)
        slope = jnp.where(problem.box.width > 0, slope, 0.0)
        out = Adjoint(put(out.costates, k, costate), put(out.gradient, k, slope), error)
        return problem.arriving(mesh.knots, k, get(steps.nodes, k), costate), out

    final = jax.grad(problem.merit)(stepper.off_zero(get(steps.nodes, mesh.used)))
    costates = jnp.tile(final, (mesh.capacity + 1, 1))
    blank = Adjoint(costates, jnp.zeros_like(path.controls), jnp.zeros(()))
    found = lax.fori_loop(0, mesh.span, interval, (final, blank))[1]
    return found._replace(gradient=mesh.pooled(found.gradient))
