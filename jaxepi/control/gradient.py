"""Projected gradient descent by an optax optimiser."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from jaxepi.control.box import Inputs
from jaxepi.control.descent import backtrack
from jaxepi.control.first_order import AbstractFirstOrder, Iterate
from jaxepi.control.rollout import Index, Path, follow
from jaxepi.integrate.steps import Flag

_LBFGS = optax.lbfgs(linesearch=None)
_TRIES = 8
_TRIES_AFRESH = 24


@dataclass(frozen=True)
class Gradient(AbstractFirstOrder):
    """Gradient descent on the controls, by any optax optimiser; L-BFGS by default.

    The optimiser sees the relative cost as a function of controls scaled to their range and
    weighted by the length of their interval. Steps are projected onto the bounds, so these are
    reached exactly, and are shortened until the cost falls.
    """

    optimizer: optax.GradientTransformation = _LBFGS

    name: ClassVar[str] = "gradient"

    def init(self, controls: Inputs) -> Any:
        return self.optimizer.init(controls), jnp.array(True), jnp.full((), jnp.nan, float)

    def update(self, at: Iterate, memory: Any) -> tuple[Path, Any, Flag]:
        state, fresh, scale = memory
        box, old, slope = at.problem.box, at.path, at.adjoint.gradient
        scale = jnp.where(fresh, at.stop.scale(old.merit), scale)
        share = at.mesh.lengths[:, None] / at.mesh.lengths.max()
        stretch = box.unit / jnp.sqrt(jnp.where(share > 0, share, 1.0))
        pinned = jnp.where(slope > 0, old.controls <= box.lower, old.controls >= box.upper)
        slope = jnp.where(pinned, 0.0, slope * stretch / scale)
        updates, state = self.optimizer.update(slope, state, (old.controls - box.lower) / stretch)
        step = jnp.where(pinned, 0.0, jnp.asarray(updates))
        step = jnp.where((step * slope).sum() < 0, step, -slope) * stretch
        # A fresh optimiser knows no curvature, so its first try spans the whole range.
        reach = jnp.abs(step / box.unit).max()
        step *= jnp.where(fresh, 1 / reach, jnp.minimum(1.0, 100 / reach))

        def trial(failed: Index) -> Path:
            limits = at.problem.steep.step_limits(box, old.controls)
            controls = limits.clip(old.controls + 0.3**failed * step)
            return follow(at.problem, at.mesh, controls, at.stop.rtol)

        tries = jnp.where(fresh, _TRIES_AFRESH, _TRIES)
        path, _, good = backtrack(trial, lambda t: t.merit < old.merit, old, tries)
        blank = self.optimizer.init(old.controls)
        state = jax.tree.map(lambda kept, reset: jnp.where(good, kept, reset), state, blank)
        return path, (state, ~good, scale), ~good & fresh
