"""Regions of states: the user's own, or the bounds on populations that papers state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.flat import EPS, flow_ends
from jaxepi.analysis.theorems.evaluate import evaluate, in_chunks
from jaxepi.analysis.theorems.sampling import conserve, draw_states
from jaxepi.analysis.theorems.setting import Setting
from jaxepi.errors import ModelError
from jaxepi.model.layout import Values
from jaxepi.model.populations import connected

Margins = Callable[[Values], Any]


@dataclass(frozen=True)
class Region:
    """The non-negative states at which no margin is negative."""

    words: str
    margins: Callable[[np.ndarray], np.ndarray]
    normals: Callable[[np.ndarray], np.ndarray]  # their gradients
    own: bool = False

    def contains(self, x: np.ndarray) -> np.ndarray:
        return np.all(self.margins(x) >= 0, axis=1)

    def edge(self, rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs just inside and just outside, by bisection towards each outer point of `x`."""
        within = self.contains(x)
        if within.all() or not within.any():
            return x[:0], x[:0]
        outer, pool = x[~within], x[within]
        # A partner that is empty in the same compartments keeps the pair on its face.
        twins = {face.tobytes(): k for k, face in enumerate(pool > 0)}
        anyone = rng.integers(len(pool), size=len(outer))
        same = [twins.get(face.tobytes(), k) for face, k in zip(outer > 0, anyone, strict=True)]
        inner = pool[np.where(rng.random(len(outer)) < 0.7, same, anyone)]
        for _ in range(80):
            middle = (inner + outer) / 2
            good = self.contains(middle)[:, None]
            inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
        return inner, outer


def states_in(
    setting: Setting, region: Region | None, centre: np.ndarray, totals: np.ndarray, *, faces: bool
) -> np.ndarray:
    """States in the region and on its edge, with the conserved totals of the state `totals`."""
    rng = setting.rng()
    x = conserve(draw_states(rng, setting.points, centre, faces=faces), setting.laws, totals)
    if region is None or not len(x):
        return x
    return np.concatenate([x[region.contains(x)], region.edge(rng, x)[0]])


def own_region(setting: Setting, function: Margins) -> Region:
    advice = "`region` must be a function of the state that returns margins, non-negative inside"
    if not callable(function):
        raise ModelError(f"{advice}.")

    def margins(x: Array) -> Array:
        parts = [jnp.ravel(v) for v in jax.tree.leaves(function(setting.layout.unflatten(x)))]
        if not parts or any(part.dtype == bool for part in parts):
            raise ModelError(f'{advice}: write `1 - x["S"]`, not `x["S"] <= 1`.')
        return jnp.concatenate(parts).astype(float)

    def batched(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        compiled = jax.jit(lambda x: (jax.vmap(function)(x),))
        return lambda x: in_chunks(compiled, x)[0]

    return Region("the given region", batched(margins), batched(jax.jacfwd(margins)), own=True)


def _populations(setting: Setting) -> list[list[np.ndarray]]:
    """Ways to group the compartments into populations, as masks."""
    model, layout = setting.model, setting.layout
    if ends := flow_ends(model):
        groups = connected(layout.names, ends)
        # Reservoirs hold only infection, and nothing depends on counters: neither is a population.
        living = setting.active & ~setting.infected
        return [[layout.mask(g) for g in groups if len(g) > 1 or living[layout.mask(g)].any()]]
    # In bare equations, a reservoir is a compartment that the infected feed and that feeds none.
    slopes = setting.system.jacobian(setting.centre + 1e-3 * setting.centre.max())
    healthy = ~setting.infected
    feeds_healthy = (slopes[healthy] > 0).any(0)
    fed_by_healthy = (slopes[:, healthy] > 0).any(1)
    reservoir = setting.infected & ~feeds_healthy & ~fed_by_healthy
    return [[setting.active], [setting.active & ~reservoir]]


def _bounded(setting: Setting, masks: list[np.ndarray]) -> Region:
    rows, labels = np.array(masks, float), np.array(setting.layout.labels)
    level = setting.start if setting.free is None else setting.free
    # In an open population, those left over from the start are no part of births over deaths.
    renewed = evaluate(setting.system, level[None]).turnover[0] > 0
    bounds = np.where(rows @ renewed > 0, rows @ (level * (renewed | setting.active)), rows @ level)
    sums = [labels[m] if m.sum() <= 10 else [*labels[m][:2], "...", labels[m][-1]] for m in masks]
    parts = [f"{' + '.join(s)} <= {bound:.6g}" for s, bound in zip(sums, bounds, strict=True)]
    return Region(
        ", ".join(parts if len(parts) <= 4 else [*parts[:3], "..."]),
        lambda x: bounds * (1 + EPS**0.85) - x @ rows.T,
        lambda x: np.broadcast_to(-rows, (len(x), *rows.shape)),
    )


def usual_regions(setting: Setting) -> list[Region]:
    """Each population at most its disease-free size: patch by patch, or else in total."""
    sizes = [int(np.prod(shape)) for shape in setting.layout.shapes]
    patch = np.concatenate([np.arange(size) for size in sizes])
    regions = []
    for masks in _populations(setting):
        if masks := [mask for mask in masks if mask.any()]:
            if len(set(sizes)) == 1 and sizes[0] > 1:
                split = [mask & (patch == k) for mask in masks for k in range(sizes[0])]
                regions.append(_bounded(setting, [mask for mask in split if mask.any()]))
            regions.append(_bounded(setting, masks))
    return regions
