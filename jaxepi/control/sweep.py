"""The forward-backward sweep, safeguarded so that the cost falls at every iteration."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.control.box import Inputs
from jaxepi.control.descent import backtrack
from jaxepi.control.first_order import AbstractFirstOrder, Iterate
from jaxepi.control.rollout import Index, Path, follow
from jaxepi.integrate.steps import Flag

_KINDS = 3
_TRIES = 12
_SHRINK = 0.4


class _Memory(NamedTuple):
    step_size: Float[Array, " kinds"]
    kind: Index
    failures: Index


@dataclass(frozen=True)
class Sweep(AbstractFirstOrder):
    """Move each interval's control some way towards the minimiser of its Hamiltonian.

    Three kinds of move take turns, each with a size that adapts:

    - the same share everywhere, as in the textbook, which suits a convex cost;
    - a share in proportion to the gain, which suits a linear one (after Sakawa and Shindo);
    - all the way where the gain is greatest, which suits a concave one (Krylov and Chernousko).
    """

    name: ClassVar[str] = "sweep"

    def init(self, controls: Inputs) -> _Memory:
        zero = jnp.zeros((), jnp.int32)
        return _Memory(jnp.ones(_KINDS), zero, zero)

    def update(self, at: Iterate, memory: _Memory) -> tuple[Path, _Memory, Flag]:
        old, box, gap = at.path, at.problem.box, at.gaps.on_mesh
        change = at.gaps.response - old.controls
        density = jnp.where(gap > 0, gap / at.mesh.lengths, 0.0)
        pull = jnp.where(gap > 0, density / ((change / box.unit) ** 2).sum(1), 0.0)
        typical_pull = (gap * pull).sum() / gap.sum()
        step_size = memory.step_size[memory.kind]

        def trial(failed: Index) -> Path:
            size = step_size * _SHRINK**failed
            share = lax.select_n(
                memory.kind,
                jnp.full_like(gap, size),
                jnp.minimum(1.0, size * pull / typical_pull),
                jnp.asarray(density >= (1 - size) * density.max(), float),
            )[:, None]
            controls = jnp.where(share >= 1, at.gaps.response, old.controls + share * change)
            return follow(at.problem, at.mesh, box.clip(controls), at.stop.rtol)

        path, failed, good = backtrack(trial, lambda t: t.merit < old.merit, old, _TRIES)
        step_size = jnp.where(good, jnp.minimum(1.0, 2 * step_size * _SHRINK**failed), 1.0)
        sufficient = old.merit - path.merit > 0.2 * gap.sum()
        memory = _Memory(
            jnp.where(jnp.arange(_KINDS) == memory.kind, step_size, memory.step_size),
            jnp.where(sufficient, memory.kind, (memory.kind + 1) % _KINDS),
            jnp.where(good, 0, memory.failures + 1),
        )
        return path, memory, memory.failures >= 2 * _KINDS
