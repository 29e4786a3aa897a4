"""The backward pass of differential dynamic programming, with bounds on the controls.

A quadratic model of the cost to go, in the extended state and the current control, is carried back
through every integration step; at each knot the control is minimised out. Slopes are exact for
the steps taken. Curvature is the Hamiltonian's, at the middle of each step, which spares third
derivatives of the model and costs only a little of Newton's rate. The costates of the path as it
is are carried back beside the slopes, so that examining it needs no reverse pass of its own.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.batching.jacobian import jacobian
from jaxepi.control.box import Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Adjoint, Index, Path
from jaxepi.integrate.linear import eliminate, get, matmul, matvec, put, short_loop
from jaxepi.integrate.steps import Field, Flag, Number, TakeStep, Time, Vector, finite, inside
from jaxepi.tracing.flow import choose, precision

Matrix = Float[Array, "rows columns"]


class Plan(NamedTuple):
    """The control change `shift + gain @ (change in the state and in the control before)`, and
    its predicted reduction."""

    shift: Inputs
    gain: Float[Array, "intervals m d+m"]
    reduction: Number
    adjoint: Adjoint


def box_step(slope: Input, curvature: Matrix, lower: Input, upper: Input) -> tuple[Input, Matrix]:
    """Minimise a quadratic over a box around zero. Also gives the inverse on the free controls."""
    index = jnp.arange(len(slope))

    def coordinate(i: Index, step: Input) -> Input:
        i = lax.rem(i, len(slope))
        row = get(curvature, i)
        push = get(slope, i) + (row * step).sum()
        move = jnp.where(push == 0, 0.0, -push / jnp.maximum(get(row, i), precision().tiny))
        return jnp.where(index == i, jnp.clip(step + move, lower, upper), step)

    # Coordinate descent finds the bounds that bind; one linear solve then settles the rest.
    rough = short_loop(4 * len(slope), coordinate, jnp.zeros_like(slope))
    free = (rough > lower) & (rough < upper)
    both = free[:, None] & free
    inverted, least_pivot = eliminate(jnp.where(both, curvature, jnp.eye(len(slope))))
    inverted = jnp.where(both & (least_pivot > 0), inverted, 0.0)
    fine = jnp.clip(rough - matvec(inverted, slope + matvec(curvature, rough)), lower, upper)

    def value(step: Input) -> Number:
        return (step * (slope + matvec(curvature, step) / 2)).sum()

    return jnp.where(value(fine) <= value(rough), fine, rough), inverted


def no_change(path: Path) -> Plan:
    gain = jnp.zeros((*path.controls.shape, path.steps.nodes.shape[1] + path.controls.shape[1]))
    still, zero = jnp.zeros_like(path.controls), jnp.zeros(())
    return Plan(still, gain, zero, Adjoint(jnp.zeros_like(path.steps.nodes), still, zero))


def _relaxed(field: Field, t: Time, h: Time, z: Vector, after: Vector) -> Vector:
    """The costate in the middle of a stiff step, by an implicit Euler step back from its end.

    Curvature multiplies its fast part by a fast rate. The mean of the two ends has that part wrong.
    """
    slopes = finite(jax.jacfwd(functools.partial(field, inside(t, h, 0.5)))(z))
    return matmul(after[None], eliminate(jnp.eye(len(z)) - h / 2 * slopes)[0])[0]


def _before_events(
    problem: Problem, mesh: Mesh, k: Index, node: Vector, slopes: Matrix, curvature: Matrix
) -> tuple[Matrix, Matrix]:
    """The quadratic model, carried back through the events at knot k."""

    def jump(w: Vector) -> Vector:
        return jnp.append(problem.entering(mesh.knots, k, w[: problem.size]), w[problem.size :])

    flow = jax.jacfwd(jump)(node)
    bend = finite(jax.hessian(lambda w: (slopes[0] * jump(w)).sum())(node))
    return matmul(slopes, flow), matmul(flow.T, matmul(curvature, flow)) + bend


def plan(
    problem: Problem,
    mesh: Mesh,
    path: Path,
    damping: Number,
    springs: Inputs,
    wanted: Flag,
    old: Plan,
) -> Plan:
    """Newton's step, written over the `old` one. A member that has not `wanted` it keeps that.

    `damping` is the cost of moving a control across its range at all times. `springs` tie each
    control to the one before.
    """
    steps, stepper = path.steps, problem.stepper(path.steps.rtol)
    d, m = steps.nodes.shape[1], path.controls.shape[1]
    box = problem.box
    moves = jnp.concatenate([jnp.ones(d, bool), box.width > 0])

    def hessian(t: Time, point: Vector, costate: Vector) -> Matrix:
        matrix = jax.hessian(lambda w: problem.hamiltonian(t, w[:d], w[d:], costate))(point)
        return jnp.where(jnp.isfinite(matrix), matrix, 0.0)

    def interval(i: Index, carry: tuple[Matrix, Matrix, Plan]) -> tuple[Matrix, Matrix, Plan]:
        slopes, curvature, out = carry  # with the later controls changed as planned, and unchanged
        k = mesh.span - 1 - i
        u = get(path.controls, k)
        smooth_u = box.interior(u)

        def step_back(back: Index, carry: tuple) -> tuple:
            after, curvature, end, error = carry
            t, h, stiff, z = steps.step(k, back)
            point = jnp.concatenate([stepper.off_zero(z), smooth_u])

            def differentiate(method: TakeStep) -> tuple[Matrix, Vector]:
                return jacobian(lambda w: method(problem.field(w[d:]), t, h, w[:d])[:2], point)

            flow, local = stepper.again(stiff, differentiate, (jnp.zeros((d, d + m)), z))
            flow = jnp.concatenate([jnp.where(moves, flow, 0.0), jnp.eye(m, d + m, d)])
            slopes = matmul(after, flow)
            costate = (slopes + after)[0, :d] / 2

            def relaxed() -> Vector:
                found = _relaxed(problem.field(smooth_u), t, h, end[:d], after[0, :d])
                return jnp.where(stiff, found, costate)

            if stepper.switches:
                costate = lax.cond(eqxi.unvmap_any(stiff), relaxed, lambda: costate)
            half = h / 2 * hessian(inside(t, h, 0.5), (point + end) / 2, costate)
            curvature = matmul(flow.T, matmul(curvature + half, flow)) + half
            error += jnp.abs((after[1, :d] * local).sum())
            return slopes, curvature, jnp.where(h > 0, point, end), error

        def with_penalty(side: int, slopes: Matrix, curvature: Matrix) -> tuple[Matrix, Matrix]:
            if not problem.has_path_penalty:
                return slopes, curvature

            def penalty(w: Vector) -> Number:
                return problem.path_penalty(k, (start, length), side, w[:d], w[d:])

            point = jnp.concatenate(
                [stepper.off_zero(steps.at_side(problem, mesh, k, side)), smooth_u]
            )
            return slopes + jax.grad(penalty)(point), curvature + jax.hessian(penalty)(point)

        start, length = mesh.interval(k)
        last = jnp.concatenate([get(steps.nodes, k + 1), smooth_u])
        count = eqxi.unvmap_max(steps.count_in(k))
        end = *with_penalty(1, slopes, curvature), last, out.adjoint.error
        slopes, curvature, _, error = lax.fori_loop(0, count, step_back, end)
        slopes, curvature = with_penalty(0, slopes, curvature)
        after_events = slopes[1, :d]
        if problem.has_events:
            node = jnp.concatenate([stepper.off_zero(get(steps.nodes, k)), smooth_u])
            slopes, curvature = _before_events(problem, mesh, k, node, slopes, curvature)
        slope, costate = slopes
        damped = jnp.pad(damping * length / problem.horizon / box.unit**2, (d, 0))
        curvature += jnp.diag(damped)
        undecided = slope, curvature, out.reduction

        # From here the last m entries stand for the control on the interval before.
        spring = get(springs, k)
        tension = spring * (u - get(path.controls, jnp.maximum(k - 1, 0)))
        g, own = slope[d:] + tension, curvature[d:, d:] + jnp.diag(spring)
        cross = jnp.concatenate([curvature[d:, :d], -jnp.diag(spring)], 1)
        slope = jnp.concatenate([slope[:d], -tension])
        curvature = jnp.pad(curvature[:d, :d], (0, m)) + jnp.diag(jnp.pad(spring, (d, 0)))
        shift, inverted = box_step(
            g, own, *(side - u for side in problem.steep.step_limits(box, u))
        )
        gain = -matmul(inverted, cross)
        rest = g + matvec(own, shift)
        slope = slope + matvec(gain.T, rest) + matvec(cross.T, shift)
        curvature = curvature + matmul(cross.T, gain)
        reduction = out.reduction - (shift * (g + rest)).sum() / 2
        decided = slope, (curvature + curvature.T) / 2, reduction
        if mesh.period is not None:
            decided = choose(mesh.decides(k), decided, undecided)
        slope, curvature, reduction = decided
        costates, gradient, _ = out.adjoint
        backward = Adjoint(put(costates, k, after_events), put(gradient, k, costate[d:]), error)
        shift, gain = choose(wanted, (shift, gain), (get(out.shift, k), get(out.gain, k)))
        found = Plan(put(out.shift, k, shift), put(out.gain, k, gain), reduction, backward)
        return jnp.stack([slope, jnp.pad(costate[:d], (0, m))]), curvature, found

    final = stepper.off_zero(get(steps.nodes, mesh.used))
    point, zero = jnp.pad(final, (0, m)), jnp.zeros(())
    slope, curvature = (f(lambda w: problem.merit(w[:d]))(point) for f in (jax.grad, jax.hessian))
    costates = put(old.adjoint.costates, mesh.span, slope[:d])
    blank = old._replace(reduction=zero, adjoint=Adjoint(costates, old.adjoint.gradient, zero))
    new = lax.fori_loop(0, mesh.span, interval, (jnp.tile(slope, (2, 1)), curvature, blank))[2]
    return new._replace(reduction=jnp.where(wanted, new.reduction, old.reduction))
