"""Stochastic runs, reduced as they finish, beside the deterministic run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.control.replayed import completed
from jaxepi.errors import SolveError
from jaxepi.integrate.diagnose import unwarned
from jaxepi.integrate.policy import Controls, Policy, padded, unchecked_policy
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, state_layout
from jaxepi.model.layout import Layout
from jaxepi.model.overview import has_cost
from jaxepi.model.populations import warn_if_several
from jaxepi.model.spec import Spec
from jaxepi.stochastic.blocks import failure, in_blocks, joined, key_of
from jaxepi.stochastic.branching import branch, left_out
from jaxepi.stochastic.outcomes import summaries, usual_major, without_course
from jaxepi.stochastic.plan import planned
from jaxepi.stochastic.walk import Walk, Walked
from jaxepi.tracing.flow import xp

_SIZES = {
    "cost": "cost",
    "peak": "peak",
    "final_size": "final size",
    "duration": "time to extinction",
}
_KEPT_NUMBERS = 20_000_000  # of the first runs' courses, for quantiles


def in_words(outcome: str) -> str:
    """An outcome's label in a table or a figure, as "final size (S)" for `final_size(S)`."""
    kind, bracket, population = outcome.partition("(")
    return f"{_SIZES[kind]} {bracket}{population}".strip() if kind in _SIZES else outcome


class Settings(NamedTuple):
    method: str
    runs: int
    seed: int = 0
    step: float | None = None
    check_step: bool = False


@dataclass
class Runs:
    """Runs that failed are in none of these. Series are flat, with time first."""

    spec: Spec
    settings: Settings
    t: np.ndarray
    step: float | None
    mean: np.ndarray
    sd: np.ndarray
    extinct: np.ndarray | None
    sample: np.ndarray  # the first runs
    outcomes: dict[str, np.ndarray]
    major: float
    deterministic: Trajectory
    failure: str | None
    strategy: str | None = None
    branching: float | None = None
    halved: dict[str, np.ndarray] | None = None  # the outcomes with half the step
    notes: list[str] = field(default_factory=list)

    @property
    def sound(self) -> int:
        return len(self.outcomes["cost"])

    @property
    def layout(self) -> Layout:
        return Layout.of({name: np.asarray(x)[0] for name, x in self.deterministic.states.items()})

    def sizes(self, outcomes: dict[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
        """A time to extinction is only of the runs that had one."""
        every, priced = outcomes or self.outcomes, has_cost(self.spec.structure)
        found = {
            name: values
            for name, values in every.items()
            if name.partition("(")[0] in _SIZES and (priced or name != "cost")
        }
        if "duration" in found:
            found["duration"] = found["duration"][every["extinct"]]
        return found


def _outcomes(model: Model, found: Walked, major: float) -> dict[str, np.ndarray]:
    return {
        name: np.asarray(x)[found.code == 0] for name, x in summaries(model, found, major).items()
    }


@np.errstate(all="ignore")
def _reduced(
    job: Walk, settings: Settings, centre: np.ndarray, progress: Callable[[int], None]
) -> tuple:
    """Sums are about the `centre`, which keeps the digits of a small variance."""
    layout = state_layout(job.model)
    sick = layout.mask(job.model.infected)

    def reduce(found: Walked) -> tuple:
        parts = [
            found.states[name].reshape(*found.states[name].shape[:2], -1) for name in layout.names
        ]
        flat = np.concatenate(parts, -1)[found.code == 0]
        sums = (
            (flat - centre).sum(0),
            ((flat - centre) ** 2).sum(0),
            (~flat[..., sick].any(-1)).sum(0),
        )
        return without_course(found), flat, sums

    ends, sample, totals = [], list[np.ndarray](), (0.0, 0.0, 0.0)
    for found, flat, sums in in_blocks(job, key_of(settings.seed, None), settings.runs, reduce):
        ends.append(found)
        sample += [flat] * (sum(part.size for part in sample) < _KEPT_NUMBERS)
        totals = jax.tree.map(np.add, totals, sums)
        progress(len(ends) * len(ends[0].code))
    found = joined(ends)
    count = (found.code == 0).sum()
    shift, squares, clear = (np.asarray(total) / count for total in totals)
    sd = np.sqrt(np.maximum(squares - shift**2, 0) * count / (count - 1))
    return found, centre + shift, sd, clear if sick.any() else None, np.concatenate(sample)


def as_controls(model: Model, policy: Policy | None, end: float) -> Controls:
    """Held controls as a policy too, so that runs with and without control share compiled code."""
    held = unchecked_policy(np.array([0.0, end]), {})
    return padded(completed(model, policy or held)) if model.held else {}


@unwarned()
def study(
    spec: Spec,
    model: Model,
    times: np.ndarray,
    settings: Settings,
    policy: Policy | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> Runs:
    grid: Any = times
    controls = as_controls(model, policy, times[-1])
    job = planned(model, controls, grid, settings.method, settings.step, settings.runs)
    warn_if_several(model, "The final size")
    try:
        path = simulate(model, times=times, controls=controls)
    except SolveError as error:
        path = error.result  # type: ignore[assignment]
    centre = np.hstack([np.reshape(x, (len(times), -1)) for x in path.states.values()])
    found, *series = _reduced(job, settings, np.nan_to_num(centre).round(), progress)
    step, major = job.stride and float(job.stride.step), float(usual_major(model))
    rest = _outcomes(model, found, major), major, path, failure(job, found)
    runs = Runs(spec, settings, times, step, *series, *rest)  # type: ignore[call-arg,arg-type]
    if len(runs.sample) < runs.sound:
        runs.notes.append(f"Quantiles over time are of the first {len(runs.sample):,} runs.")
    if model.infected and policy is None:
        chance, varies, _ = branch(model)
        runs.branching = float(chance)
        runs.notes += left_out(model, bool(varies))
    if settings.check_step and job.stride is not None:
        halved = job._replace(stride=job.stride._replace(step=xp.asarray(job.stride.step / 2)))
        blocks = in_blocks(halved, key_of(settings.seed + 1, None), settings.runs, without_course)
        runs.halved = _outcomes(model, joined(list(blocks)), major)
    return runs
