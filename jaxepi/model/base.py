"""The class behind every model, whether it comes from a file or from Python."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.display.markup import Content
from jaxepi.display.rounding import brief, listed
from jaxepi.display.summary import Summarised, Summary
from jaxepi.errors import ModelError
from jaxepi.model.constraint import Constraint
from jaxepi.model.flows import Flow, Side, declared, moved
from jaxepi.model.glossary import controls_table, described
from jaxepi.model.layout import Layout, Values
from jaxepi.model.spec import Control, Strategy
from jaxepi.strata import Axes, find_element, shape_of
from jaxepi.text.suggest import suggest
from jaxepi.tracing.switches import Dissection

Scalar = Float[ArrayLike, ""]
Tree = TypeVar("Tree")

_DESCRIPTIONS = (
    "name",
    "title",
    "infected",
    "controls",
    "horizon",
    "strategies",
    "constraints",
    "uncertainty",
)


def as_float(value: Any) -> Array:
    """A float array with no weak type, so that Python and NumPy numbers compile alike."""
    if isinstance(value, jax.Array):
        return value.astype(float) if value.weak_type or value.dtype != float else value
    return jax.device_put(np.asarray(value, float))


def as_leaves(values: Mapping[str, Any]) -> Values:
    return OrderedDict((name, as_float(value)) for name, value in values.items())


def detached(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def with_fields(module: Tree, fields: Mapping[str, object]) -> Tree:
    """A changed copy. `eqx.tree_at` would take as long as solving a small control problem."""
    return assembled(type(module), {**vars(module), **fields})


def assembled(kind: type[Tree], fields: Mapping[str, object]) -> Tree:
    """A module from all its fields, known to be right, without the cost of its constructor."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def _is_number(value: object) -> bool:
    return isinstance(value, float) or eqx.is_inexact_array(value)


class Model(Summarised, eqx.Module):
    """A compartmental model. Subclass it, or `load` a file.

    A subclass declares its parameters as fields and defines `flows` or `vector_field`. The state
    `x` and controls `u` arrive as dictionaries by name. `infected`, `controls`, `horizon` and
    `strategies` are plain class attributes, without annotations. So are `events`, a dictionary of
    `Event`; `decisions`, of `(lower, upper)`; and `maximize`:

        class SIR(jaxepi.Model):
            beta: float
            gamma: float
            infected = ("I",)

            def flows(self, t, x, u):
                return [("S", "I", self.beta * x["S"] * x["I"]), ("I", "R", self.gamma * x["I"])]

        model = SIR(beta=0.5, gamma=0.25, initial={"S": 0.99, "I": 0.01, "R": 0})

    Attributes:
        initial: the initial values that are numbers; `initial_state()` has them all.
        held: each control's value when it is not optimised.
    """

    initial: Values = eqx.field(kw_only=True)
    held: Values = eqx.field(kw_only=True, default_factory=dict)

    def __check_init__(self) -> None:
        # Done here, not in converters, so that it holds whatever __init__ a subclass writes.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in _DESCRIPTIONS and not field.metadata.get("static"):
                raise ModelError(
                    f"{type(self).__name__}.{field.name} describes the model and is not a "
                    f"parameter: write `{field.name} = ...` without a type annotation."
                )
            whole_number = type(value) is int and field.type not in (int, "int")
            if not field.metadata.get("static") and (_is_number(value) or whole_number):
                object.__setattr__(self, field.name, as_float(value))
        off = {
            name: np.broadcast_arrays(control.off, *control.bounds)[0]
            for name, control in self.controls.items()
        }
        object.__setattr__(self, "initial", as_leaves(self.initial))
        object.__setattr__(self, "held", as_leaves(off | dict(getattr(self, "held", {}))))

    @property
    def name(self) -> str:
        """A file's `name`, or the name of the class."""
        return type(self).__name__

    @property
    def title(self) -> str:
        """One line on what it is."""
        return self.name

    @property
    def compartments(self) -> tuple[str, ...]:
        """Their names, in order."""
        return tuple(self.initial)

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that carry infection, for R0."""
        return ()

    @property
    def controls(self) -> Mapping[str, Control]:
        """By name."""
        return {}

    @property
    def horizon(self) -> float | None:
        """The time up to which it is run and optimised."""
        return None

    @property
    def strategies(self) -> Mapping[str, Strategy | Sequence[str]]:
        """By name; by default one, `all`, that optimises every control."""
        chooses = self.controls or isinstance(getattr(self, "decisions", None), Mapping)
        return {"all": Strategy(tuple(self.controls))} if chooses else {}

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        """By name. Each applies to every strategy."""
        return {}

    @property
    def uncertainty(self) -> Mapping[str, Any]:
        """The distribution of each uncertain value; in a subclass, frozen `scipy.stats` ones."""
        return {}

    @property
    def axes(self) -> Mapping[str, Axes]:
        """The labelled axes of those compartments, parameters and controls that have any."""
        return {}

    @property
    def parameters(self) -> Values:
        """Parameter values by name: for a subclass, its fields that hold numbers."""
        fields = (f.name for f in dataclasses.fields(self) if not f.metadata.get("static"))
        return {name: getattr(self, name) for name in fields if _is_number(getattr(self, name))}

    def initial_state(self) -> Values:
        """The state at time zero. Override it to make initial values depend on parameters."""
        return dict(self.initial)

    def flows(self, t: Scalar, x: Values, u: Values) -> Sequence[tuple[Side, Side, ArrayLike]]:
        """Return a `(source, target, total rate)` for each flow. `None` is outside the system.

        A side may list several compartments with their counts, as `"S + Dose"`, `"10 W"` or
        `{"W": self.burst}`. An index picks groups: `("S[:-1]", "S[1:]", rate)` is ageing.
        """
        return ()

    def vector_field(self, t: Scalar, x: Values, u: Values) -> Values:
        """The time derivative of each compartment: by default, inflows less outflows."""
        if not (flows := self._flows(t, x, u)):
            raise ModelError(f"{self.name} must define `flows` or `vector_field`.")
        change = {name: jnp.zeros_like(value) for name, value in x.items()}
        # This is `moved`, in exactly the operations by which released checkpoints are keyed.
        for sources, targets, rate in flows:
            losses = [-end.total(rate) for end in sources] or [-rate]
            for end, loss in zip(sources, losses, strict=False):
                change[end.name] = change[end.name] + loss
            change = moved(change, [Flow((), targets, rate)])
        return change

    def new_infections(self, t: Scalar, x: Values, u: Values) -> Values:
        """The rate of new infections by compartment: by default, flows from the uninfected."""
        if not (flows := self._flows(t, x, u)):
            raise ModelError(
                f"{self.name} has no flows, so R0 needs its new infections: give `new_infections`."
            )
        new: Values = {}
        for flow in flows:
            for link in flow.links:
                if (end := link.target) and link.infects(self.infected):
                    new[end.name] = new.get(end.name, 0.0) + jnp.asarray(end.total(flow.rate))
        return new

    def running_cost(self, t: Scalar, x: Values, u: Values) -> Scalar:
        """What is integrated, to be minimised."""
        return 0.0

    def terminal_cost(self, t: Scalar, x: Values) -> Scalar:
        """What is added at the horizon."""
        return 0.0

    def jumps(self) -> Sequence[Scalar]:
        """Times at which a rate or cost jumps or bends. Solvers step exactly onto them.

        A plain comparison such as `t > self.day` is found without being listed here.
        """
        return ()

    def replace(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Self:
        """A copy with other parameters, initial values or held controls, given by name.

        For an array with labels, a number sets every group, and `"beta[40+]"` names one.
        """
        model, axes = self, self.axes
        for written, value in {**(values or {}), **named}.items():
            name, index = find_element(written, axes)
            if index:
                current = {**model.parameters, **model.initial, **model.held}
                whole = current[name] if name in current else model.initial_state().get(name)
                value = value if whole is None else whole.at[(..., *index)].set(value)
            elif name in axes:
                value = _fitted(name, as_float(value), axes[name])
            if name in self.parameters:
                model = model._with_parameter(name, as_float(value))
            elif name in self.compartments:
                model = model._with_entry("initial", name, as_float(value))
            elif name in self.held:
                model = model._with_entry("held", name, as_float(value))
            else:
                known = [*self.parameters, *self.compartments, *self.held]
                raise ModelError(
                    f"{name!r} is not a parameter, compartment or control of {self.name}."
                    + suggest(name, known)
                )
        return model

    def _summary(self) -> Summary:
        controls = (
            f"{name} in [{', '.join(map(brief, control.bounds))}], held at {brief(self.held[name])}"
            for name, control in self.controls.items()
        )
        others = (f.name for f in dataclasses.fields(self) if f.name not in self.parameters)
        modules = {n: getattr(self, n) for n in others if isinstance(getattr(self, n), eqx.Module)}
        strata = {axis.name: len(axis.labels) for axes in self.axes.values() for axis in axes}
        parts = {kind: getattr(self, kind, None) for kind in ("events", "decisions")}
        listed_parts = {k: map(str, v) for k, v in parts.items() if isinstance(v, Mapping)}
        facts = {
            "strata": ", ".join(f"{name} ({count:,} groups)" for name, count in strata.items()),
            "initial": listed(self._initial_values()),
            "infected": ", ".join(self.infected),
            "parameters": listed(self.parameters),
            "modules": ", ".join(f"{name}={_weights(part)}" for name, part in modules.items()),
            "controls": "; ".join(controls),
            "horizon": "" if self.horizon is None else brief(self.horizon),
            "strategies": ", ".join(self.strategies),
            "constraints": ", ".join(self.constraints),
            **{kind: ", ".join(named) for kind, named in listed_parts.items()},
        }
        return Summary(f"Model {self.name}" + f": {self.title}" * (self.title != self.name), facts)

    def _html(self) -> str:
        summary, words = self._summary(), self._descriptions()
        tables = [
            described("compartment", {"initial": self._initial_values()}, words),
            described("parameter", {"value": self.parameters}, words),
            controls_table(self.controls, self.held, words),
        ]
        facts = {**summary.facts, "initial": "", "parameters": "", "controls": ""}
        return Summary(summary.title, facts, [t for t in tables if t.rows]).html(self._equations())

    def _initial_values(self) -> dict[str, Any]:
        return dict(self.initial)

    def _descriptions(self) -> Mapping[str, str]:
        return {}

    def _equations(self) -> Content:
        return None

    def _flows(self, t: Scalar, x: Values, u: Values) -> list[Flow]:
        parameters, subject = self.parameters, f"A flow of {self.name}"
        return [declared(flow, x, parameters, subject) for flow in self.flows(t, x, u)]

    def _volumes(self) -> Values:
        """Return the individuals in one unit of each compartment that holds a concentration."""
        return {}

    def _outputs(self, t: Scalar, x: Values, u: Values) -> Values:
        return {}

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(value) for name, value in start_of(self).items()}

    def _with_entry(self, field: str, name: str, value: Array) -> Self:
        return with_fields(self, {field: OrderedDict(getattr(self, field), **{name: value})})

    def _with_parameter(self, name: str, value: Array) -> Self:
        return with_fields(self, {name: value})


def _weights(module: eqx.Module) -> str:
    count = sum(x.size for x in jax.tree.leaves(module) if eqx.is_inexact_array(x))
    return f"{type(module).__name__} ({count:,} weights)"


def _fitted(name: str, value: Array, axes: Axes) -> Array:
    shape = shape_of(axes)
    if value.ndim and value.shape[-len(shape) :] != shape:
        raise ModelError(f"{name} needs a number or an array of shape {shape}, not {value.shape}.")
    return value if value.ndim else jnp.broadcast_to(value, shape)


def finite_bounds(control: Control) -> tuple[np.ndarray, np.ndarray]:
    """Its bounds, with a first guess in place of one that is infinite."""
    lower, upper, off = np.broadcast_arrays(*control.bounds, control.off)
    if np.isfinite(lower).all() and np.isfinite(upper).all():
        return lower, upper
    anchor = np.clip(off, lower, upper)
    reach = np.maximum(abs(anchor), 1.0)
    return (
        np.where(np.isfinite(lower), lower, anchor - reach),
        np.where(np.isfinite(upper), upper, anchor + reach),
    )


def start_of(model: Model) -> Values:
    """`model.initial_state()`, for a hot path: equinox takes 0.1 ms to bind a method."""
    return type(model).initial_state(model)


def state_layout(model: Model) -> Layout:
    shapes = type(model)._state_shapes(model)
    return Layout(tuple(shapes), tuple(shapes.values()), model.axes)


def control_layout(model: Model) -> Layout:
    return Layout.of(model.held, model.axes)


def output_layout(model: Model) -> Layout:
    shapes = jax.eval_shape(
        lambda: model._outputs(jnp.zeros(()), model.initial_state(), model.held)
    )
    return Layout(tuple(shapes), tuple(value.shape for value in shapes.values()), model.axes)


def rates(model: Model, t: Scalar, x: Values, u: Values) -> Values:
    """`model.vector_field`, checked, and cast to the shape and type of the state."""
    change = model.vector_field(t, x, u)
    if not isinstance(change, Mapping) or set(change) != set(x):
        raise ModelError(
            f"{model.name}.vector_field must return a dictionary with one entry for each of "
            f"{', '.join(x)}."
        )
    return {
        name: jnp.broadcast_to(jnp.asarray(change[name], float), jnp.shape(x[name])) for name in x
    }


def evaluate_all(model: Model, t: Scalar, x: Values, u: Values) -> list[Any]:
    """Everything that is evaluated along a run: rates, the running cost and constraints."""
    sides = [side for rule in model.constraints.values() for side in (rule.left, rule.right)]
    constrained = [side(model, t, x, u) for side in sides if callable(side)]
    return [rates(model, t, x, u), model.running_cost(t, x, u), constrained]


def switching_times(model: Model) -> Float[Array, " switches"]:
    """The times at which the model's code compares time with a number."""
    along_a_run = functools.partial(evaluate_all, model)
    return Dissection(along_a_run, model.initial_state(), model.held).switching_times()


def names_infections(model: Model) -> bool:
    """Whether its new infections are known."""
    try:
        return bool(model.infected and model.new_infections(0.0, model.initial_state(), model.held))
    except ModelError:
        return False
