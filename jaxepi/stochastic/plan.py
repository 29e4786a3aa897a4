"""Checks before stochastic runs, and what the ODE tells of them: how many events, what step."""

import re
import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import flat_start, generic_state
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError
from jaxepi.integrate.options import Solver, kernel_explicit_first
from jaxepi.integrate.policy import Controls, controls_around, controls_at
from jaxepi.integrate.run import Integration, augmented_field
from jaxepi.integrate.solve import integrate
from jaxepi.integrate.steps import Number, Time, Vector, fastest_rate, first_probe
from jaxepi.model.base import Model, start_of, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import compartment_count, latched
from jaxepi.model.layout import Values
from jaxepi.model.validate import check_model, is_traced
from jaxepi.stochastic.channels import Channels, Units, check_flows, is_whole
from jaxepi.stochastic.exact import MOST_JUMPS
from jaxepi.stochastic.group_moves import unpaired
from jaxepi.stochastic.steps import MOST_STEPS, Stride
from jaxepi.stochastic.walk import Walk, in_proportions
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import is_double, tracing, when_differentiated, xp

Method = Literal["exact", "steps"]
METHODS = ("exact", "steps")
_STEP, _LONG_STEP = 0.04, 0.5  # times the fastest rate: by default; and one that gets a warning
_FEWEST_STEPS = 200
_MOST_WORK = 2e11  # events times channels, over all runs: some ten minutes
_LOOKS = 65


class Pace(NamedTuple):
    """Along the deterministic run."""

    events: Number  # expected in one run
    fastest: Number  # rate per head
    channels: Number
    unpaired: Bool[Array, " routes"]
    whole: Bool[Array, " flows"]

    def step(self, end: Time) -> Time:
        return xp.minimum(_STEP / xp.maximum(self.fastest, 1e-30), end / _FEWEST_STEPS)

    def stride(self, end: Time, step: Any) -> Stride:
        return Stride(xp.asarray(step, float), xp.asarray(_STEP / self.step(end)))


def _total_rate(model: Model, t: Time, x: Values, u: Values) -> Vector:
    channels = Channels(model)
    rates = channels.raw(t, channels.units.individuals(x), u)
    return sum((jnp.abs(rate).sum() for rate in rates), jnp.zeros(1))


@compiled
def _pace(model: Model, controls: Controls, end: Time, solver: Solver) -> tuple[Pace, Array]:
    model, times = latched(model), end * np.linspace(0, 1, _LOOKS)
    run = integrate(Integration(model, controls, _total_rate, times, 1e-4, solver=solver))
    channels, layout = Channels(model), state_layout(model)

    def fastest(probe: Vector, row: tuple[Time, Vector]) -> tuple[Vector, Number]:
        t, x = row[0], channels.units.individuals(layout.unflatten(row[1]))
        leaving = channels.leaving(channels.rates(t, x, controls_at(model, controls, t))[0])
        field = augmented_field(model, controls_around(model, controls, t), lambda *_: jnp.zeros(1))
        for _ in range(2):
            rate, probe = fastest_rate(field, t, row[1], probe, compartment_count(model))
        return probe, jnp.maximum(channels.per_head(leaving, x), rate)

    rates = jax.lax.scan(fastest, first_probe(len(run.final)), (times, run.saved))[1]
    x, u = layout.unflatten(generic_state(flat_start(model))), controls_at(model, controls, end / 2)
    sizes = run.final[-1], jnp.nan_to_num(rates).max(), jnp.asarray(channels.size, float)
    flows = channels.flows(channels.raw(end / 2, channels.units.individuals(x), u))
    found = Pace(*sizes, unpaired(flows), channels.whole)
    return jax.lax.stop_gradient(found), run.code


def pace_of(model: Model, controls: Controls, end: Any) -> Pace:
    return kernel_explicit_first(_pace, model, controls, xp.asarray(end))


def check_people(model: Model) -> None:
    check_model(model)
    check_flows(model)
    if is_traced(start := Units(model).individuals(start_of(model))):
        return
    for name, volume in model._volumes().items():
        if not 0 < volume < np.inf:
            raise ModelError(f"The volume of {name} is {volume}, but it must be positive.")
    values: Any = {name: np.asarray(x) for name, x in start.items()}
    if in_proportions(values):
        raise ModelError(
            f"{model.name} is in proportions: its compartments add up to "
            f"{sum(x.sum() for x in values.values()):.4g}. A stochastic run counts people, so give "
            "whole numbers, and divide the rate of infection by the population."
        )
    cases = [values[name] for name in model.infected]
    if any(x.any() for x in cases) and not any(x.round().any() for x in cases):
        raise ModelError(
            f"{model.name} starts with less than one case. A stochastic run counts people, so give "
            "whole numbers, not percentages."
        )
    if not is_double() and max(x.max() for x in values.values()) >= 2**24:
        raise ModelError("Single precision cannot count past 16,777,216 one by one: use double.")
    if names := [name for name, x in values.items() if not is_whole(x).all()]:
        message = f"Initial values are rounded to whole people: {', '.join(names)}."
        warnings.warn(message, stacklevel=4)
    for _, text in model.origin.sources if isinstance(model, FileModel) else ():
        for caution in re.findall(r"^# (Under chance: .*)", text, re.MULTILINE):
            warnings.warn(caution, stacklevel=4)


def check_whole(model: Model, whole: Bool[Array, " flows"]) -> None:
    if not whole.all():
        raise ModelError(
            f"The flow {Channels(latched(model)).labels[whole.argmin()]} takes or adds a number of "
            "individuals that is negative or not whole, so it cannot be drawn. Put a fraction in a "
            "rate."
        )


def check_method(method: str, step: float | None) -> None:
    if method not in METHODS:
        raise ModelError(
            f"The method is exact or steps, not {method!r}.{suggest(str(method), METHODS)}"
        )
    if step is not None and method == "exact":
        raise ModelError("The exact method has no step: give the method 'steps'.")
    if step is not None and not is_traced(step) and not 0 < step < np.inf:
        raise ModelError(f"`step` must be a positive time, not {step}.")


def _refuse_derivative() -> None:
    """Counts are flat between their jumps, so autodiff would give a slope of zero."""
    raise ModelError(
        "Stochastic runs have no derivative. Differentiate `simulate`, take differences of means, "
        "or give the runs `jax.lax.stop_gradient(model)`."
    )


def planned(
    model: Model, controls: Controls, times: Array, method: str, step: float | None, runs: int
) -> Walk:
    """Under a transformation, what would be refused here shows in each run's status."""
    check_method(method, step)
    check_people(model)
    end = times[-1]
    if tracing():
        when_differentiated((model, controls, times), _refuse_derivative)
        if method == "exact":
            return Walk(model, controls, times, None)
        pace = pace_of(model, controls, end)
        chosen = jnp.maximum(pace.step(end), end / MOST_STEPS) if step is None else step
        return Walk(model, controls, times, pace.stride(end, chosen))
    pace = pace_of(model, controls, end)
    check_whole(model, pace.whole)
    if pace.unpaired.any():
        flow = Channels(latched(model)).routes[pace.unpaired.argmax()].label
        warnings.warn(
            f"The flow {flow} puts back as many as another takes, but the two are drawn apart, so "
            "totals will wander. To move people between groups, a file uses `previous` or `@`, and "
            'a subclass gives one flow with indices, as in ("S[:-1]", "S[1:]", rate).',
            stacklevel=3,
        )
    if method == "exact":
        if pace.events > MOST_JUMPS / 2 or pace.events * runs * pace.channels > _MOST_WORK:
            raise ModelError(
                f"An exact run of {model.name} would take about {float(pace.events):.2g} events, "
                f"which is too many for {runs:,} runs. Use the method 'steps'."
            )
        return Walk(model, controls, times, None)
    chosen = pace.step(end) if step is None else step
    if end / chosen > MOST_STEPS:
        raise ModelError(
            f"Steps of {float(chosen):.3g} would number more than {MOST_STEPS:,}. The fastest rate "
            f"of {model.name} is {float(pace.fastest):.3g}. Run it for a shorter time, or give a "
            "longer step, which slows the flows that are faster than it."
        )
    if chosen * pace.fastest > _LONG_STEP:
        warnings.warn(
            f"A step of {chosen:g} is long for a rate of {float(pace.fastest):.3g}, and will "
            f"distort the runs. The default is {float(pace.step(end)):.3g}.",
            stacklevel=3,
        )
    return Walk(model, controls, times, pace.stride(end, chosen))
