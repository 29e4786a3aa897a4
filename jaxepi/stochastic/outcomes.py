"""`stochastic_outcomes`: what each of many runs comes to, without its course."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.policy import Controls
from jaxepi.integrate.simulate import checked_controls, output_times
from jaxepi.model.base import Model, start_of
from jaxepi.model.layout import Values
from jaxepi.model.populations import populations, warn_if_several
from jaxepi.model.validate import check_count, check_kind, end_time
from jaxepi.stochastic.blocks import MOST_RUNS, failure, in_blocks, joined, key_of
from jaxepi.stochastic.channels import Units
from jaxepi.stochastic.plan import Method, planned
from jaxepi.stochastic.walk import Walk, Walked
from jaxepi.tracing.flow import tracing, xp

if TYPE_CHECKING:
    import xarray


def usual_major(model: Model) -> Any:
    """Minor outbreaks stay far below this many infections, and major ones end far above."""
    people = Units(model).individuals(start_of(model))
    return xp.ceil(sum(xp.asarray(x).sum() for x in people.values()) ** (2 / 3))


def without_course(found: Walked) -> Walked:
    return found._replace(states={}, peaks={}, events={})


def check_major(major: float | None) -> None:
    if major is not None and not major >= 1:
        raise ModelError(f"`major` is a number of infections, at least 1, not {major}.")


def summaries(model: Model, found: Walked, major: Any) -> Values:
    """By name, for each run. Those of infection are left out if the model names no infected."""
    total, apart = found.infections.sum(-1), found.infections.shape[-1] > 1
    names = populations(model) if apart else ()
    infection = {
        "peak": found.most_infected,
        "final_size": total,
        **{f"final_size({name})": found.infections[..., k] for k, name in enumerate(names)},
        "major": total >= major,
        "extinct": found.extinct,
        "duration": found.last_infected,
    }
    breaks = {f"breaks({name})": broken for name, broken in found.breaks.items()}
    return {"cost": found.cost, **(infection if model.infected else {}), **breaks}


def as_dataset(job: Walk, found: Walked, major: float) -> "xarray.Dataset":
    import xarray  # slow to import

    columns = summaries(job.model, found, major) | {"status": found.code.astype(np.int8)}
    about: dict[str, Any] = {"method": "exact"}
    if job.stride is not None:
        about = {"method": "steps", "step": float(job.stride.step)}
    about |= {"until": float(job.times[-1]), "major": float(major)}
    return xarray.Dataset({name: ("run", values) for name, values in columns.items()}, attrs=about)


def stochastic_outcomes(
    model: Model,
    until: float | None = None,
    *,
    runs: int = 1000,
    seed: int | None = None,
    key: Array | None = None,
    controls: Controls | None = None,
    method: Method = "exact",
    step: float | None = None,
    major: float | None = None,
    throw: bool = True,
) -> "xarray.Dataset":
    """Summaries of stochastic runs, along `run`. The mean of a true or false one is a chance.

    They are the `cost`; the `peak` of all the infected; the `final_size`, which counts new
    infections; whether the outbreak was `major`; whether it is `extinct` at the end, and its
    `duration`; for each constraint whether the run `breaks(NAME)` it; and `status`. If the flows
    divide the model into populations, such as people and mosquitoes, each has a `final_size(NAME)`
    too, named after its susceptible compartment.

    `model`, `until`, `runs`, `seed`, `key`, `controls`, `method`, `step` and `throw` are as for
    `simulate_stochastic`.

    Args:
        major: the least final size of a major outbreak; by default the population to the power 2/3.
    """
    check_kind(model)
    check_count("runs", runs, MOST_RUNS)
    check_major(major)
    if tracing():
        raise ModelError(
            "Under jit or vmap, use `simulate_stochastic`, or `Chance` in an ensemble."
        )
    words, times = key_of(seed, key), output_times(model, None, [end_time(model, until, "until")])  # type: ignore[arg-type]
    job = planned(model, checked_controls(model, controls), times, method, step, runs)
    warn_if_several(model, "The final size")
    found = joined(list(in_blocks(job, words, runs, without_course)))
    outcomes = as_dataset(job, found, usual_major(model) if major is None else major)
    if throw and (cause := failure(job, found)):
        raise SolveError(cause, outcomes)
    return outcomes
