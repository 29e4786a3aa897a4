"""Saying where and why an integration failed, or left what is possible."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.compiling.jit import compiled
from jaxepi.errors import NegativeWarning
from jaxepi.integrate.effects import trigger_layout
from jaxepi.integrate.run import Run
from jaxepi.integrate.status import Code
from jaxepi.model.base import Model, rates, state_layout
from jaxepi.model.event import changes, dates_of, events_of, gap, thresholds_of
from jaxepi.model.latched import as_of, latched, unlatched
from jaxepi.model.layout import Values
from jaxepi.model.validate import UNDEFINED_HINT, undefined_rates
from jaxepi.strata import NamedAxes, element_names

_REMEDY = (
    "look for an outflow that goes on when it is empty, and make it vanish with {0}, as a factor "
    "{0} / ({0} + 1) does."
)


def explain_failure(model: Model, run: Run, controls: Values) -> str:
    """A sentence naming the compartment and the time, from the last state that was reached."""
    t, model = float(run.end), latched(model)
    if int(run.code) in (Code.ENDLESS_EVENT, Code.OVERDRAWN):
        return _explain_event(model, run)
    state = state_layout(model).unflatten(run.final)
    change = rates(model, run.end, state, controls)
    size = {name: float(np.abs(value).max()) for name, value in state.items()}
    start = max(1.0, *(float(np.abs(value).max()) for value in model.initial_state().values()))
    largest = max(size, key=lambda name: size[name])
    if size[largest] > 1e6 * start:
        return f"{model.name} blows up: {largest} reaches {size[largest]:.3g} at t = {t:.6g}."
    own, compartments = as_of(model, state)
    if message := undefined_rates(own, run.end, compartments, controls):
        return message
    if run.code == Code.TOO_MANY_STEPS:
        return (
            f"The solver ran out of steps at t = {t:.6g}: {model.name} oscillates or switches too "
            "fast for this span of time."
        )
    speed = {name: np.abs(change[name]).max() / (size[name] + 1e-300) for name in state}
    fastest = max(speed, key=lambda name: speed[name])
    return (
        f"{model.name} cannot be integrated past t = {t:.6g}, where {fastest} = "
        f"{size[fastest]:.3g} changes fastest: {UNDEFINED_HINT}."
    )


def _explain_event(model: Model, run: Run) -> str:
    assert run.log is not None
    triggers, when = trigger_layout(model), f"t = {float(run.end):.6g}"
    if int(run.code) == Code.OVERDRAWN:
        layout = state_layout(unlatched(model))
        state = np.asarray(run.final)[: layout.size]
        return (
            f"The event '{triggers.names[int(run.log.overdrawn)]}' moves more people than there "
            f"are at {when}: it leaves {layout.labels[state.argmin()]} at {state.min():.6g}. Limit "
            "the amount, as in min(doses, S)."
        )
    counts = {k: int(n.max()) for k, n in triggers.unflatten(np.asarray(run.log.counts)).items()}  # type: ignore[arg-type]
    most = max(counts.values())
    names = [name for name, count in counts.items() if 2 * count > most]
    remedy = "Set the levels that switch on and off further apart."
    if not set(names) & set(thresholds_of(model)):
        remedy = "Repeat it less often, or raise `max_steps`."
    subject = "events {} fire" if len(names) > 1 else "event {} fires"
    listed = " and ".join(f"'{name}'" for name in names)
    return f"The {subject.format(listed)} without end: {most:,} times by {when}. {remedy}"


@compiled
def _missed_at_start(model: Model, t: Any) -> Values:
    x, events, missed = model.initial_state(), events_of(model), {}
    # An event that is dated at the start may make the same change, and then nothing is missed.
    outcomes = [{**model.parameters, **x}]
    for name, event in events.items():
        if dates := dates_of(model, event)[0]:
            outcomes.append(changes(model, name, t, x, (jnp.stack(dates) == t).any()))
    for name in thresholds_of(model):
        new = changes(model, name, t, x, gap(model, events[name], t, x) >= 0)
        made = [jnp.array([(new[k] == o[k]).all() for o in outcomes if k in o]).any() for k in new]
        missed[name] = ~jnp.array(made).all()
    return missed


def warn_of_missed_start(model: Model, t0: float = 0.0) -> None:
    """Of each condition that holds from the start, where firing would have changed something."""
    found = _missed_at_start(model, np.asarray(t0, float)) if thresholds_of(model) else {}
    when = f"t0 = {t0:g}" if t0 else "time zero"
    for name, missed in found.items():
        if missed:
            warnings.warn(
                f"The condition of the event '{name}' already holds at {when}. It fires only "
                "when it becomes true: if it should be in force, start the model so.",
                stacklevel=3,
            )


def negative_compartments(
    t: ArrayLike, states: Mapping[str, ArrayLike], axes: NamedAxes = ()
) -> list[str]:
    """A sentence for each compartment that falls below zero by more than solver error."""
    series = {name: np.asarray(x) for name, x in states.items()}
    if all(x.min() >= 0 for x in series.values()):
        return []
    series = {name: np.where(np.isfinite(x), x, 0.0) for name, x in series.items()}
    rounding = 1e-12 * max(np.abs(x).max() for x in series.values())
    messages = []
    for name, values in series.items():
        x = values.reshape(len(values), -1)
        below = x < -(1e-6 * np.abs(x).max(0) + rounding)
        if groups := int(below.any(0).sum()):
            worst = int(np.where(below, x, 0.0).min(0).argmin())
            label = element_names(name, values.shape[1:], dict(axes).get(name, ()))[worst]
            label += f", like {groups - 1} more of its groups," * (groups > 1)
            messages.append(
                f"{label} is negative at t = {np.asarray(t)[below[:, worst].argmax()]:.6g} and "
                f"falls to {x[:, worst].min():.3g}: {_REMEDY.format(name)}"
            )
    return messages


def warn_if_negative(t: ArrayLike, states: Mapping[str, ArrayLike], axes: NamedAxes) -> None:
    for message in negative_compartments(t, states, axes):
        warnings.warn(message, NegativeWarning, stacklevel=3)


@contextmanager
def unwarned() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore", category=NegativeWarning):
        yield


def negative_members(model: Model, outputs: Mapping[str, np.ndarray], flat: bool) -> list[str]:
    """Of an ensemble: its flat series or final states, or else outputs named as compartments."""
    series: Mapping[str, Any] = {
        name: outputs[name] for name in model.compartments if name in outputs
    }
    if flat:
        series = state_layout(model).unflatten(outputs.get("states", outputs["final"]))  # type: ignore[arg-type]

    def extreme(function: np.ufunc) -> dict[str, np.ndarray]:
        return {name: function.reduce(x, tuple(range(1, x.ndim))) for name, x in series.items()}

    lowest = extreme(np.fmin)
    if not any((x < 0).any() for x in lowest.values()):
        return []
    size = np.fmax.reduce(list(extreme(np.fmax).values()))
    sound = outputs["status"] == 0  # the others are reported as failed
    below = {name: sound & (x < -1e-6 * np.abs(size)) for name, x in lowest.items()}
    return [
        f"{name} is negative in {members.sum():,} of {len(members):,} members and falls to "
        f"{lowest[name][members].min():.3g}: {_REMEDY.format(name)}"
        for name, members in below.items()
        if members.any()
    ]
