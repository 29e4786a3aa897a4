"""A model whose equations come from a file."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.display.markup import Content, folded, tag
from jaxepi.display.rounding import brief
from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.evaluate import Scope
from jaxepi.expressions.tree import Expression, Name, dependencies, uses_time
from jaxepi.model.base import (
    Model,
    Scalar,
    as_float,
    as_leaves,
    switching_times,
    with_fields,
)
from jaxepi.model.constraint import Constraint, Kind
from jaxepi.model.equations import as_written, definitions, derivatives, names_of
from jaxepi.model.event import Event
from jaxepi.model.file_events import evaluated, file_event
from jaxepi.model.flows import End, Flow
from jaxepi.model.layout import Layout, Values
from jaxepi.model.literals import bare_structure, literal_name
from jaxepi.model.overview import strategies_of
from jaxepi.model.spec import Control, Spec, Strategy, Structure
from jaxepi.notation.mathml import Printer, stylesheet
from jaxepi.notation.plain import plain
from jaxepi.strata import Axes
from jaxepi.tracing.flow import is_double

_MOST_EQUATIONS = 20  # that a notebook shows unfolded


@dataclasses.dataclass(frozen=True)
class Origin:
    """The files that a model was read from. All compare equal, so as to share compiled code."""

    sources: tuple[tuple[str, str], ...] = dataclasses.field(compare=False, repr=False)
    descriptions: Mapping[str, str] = dataclasses.field(compare=False, repr=False)


_NO_ORIGIN = Origin((), {})


@functools.lru_cache(maxsize=256)
def _on_device(numbers: tuple[float, ...], double: bool) -> tuple[Array, ...]:
    with jax.ensure_compile_time_eval():
        return tuple(map(as_float, numbers))


@dataclasses.dataclass(frozen=True)
class _Side:
    """One side of a constraint."""

    expression: Expression
    fixed: bool

    def __call__(self, model: "FileModel", t: Scalar, x: Values, u: Values) -> Array:
        return model.scope(t, x, u)(self.expression)


class FileModel(Model):
    structure: Structure = eqx.field(static=True, repr=False)
    values: Values
    origin: Origin = eqx.field(static=True, default=_NO_ORIGIN, repr=False)
    literals: tuple[Array, ...] = eqx.field(default=(), repr=False)  # only once it is `bare`

    @property
    def name(self) -> str:
        return self.structure.name

    @property
    def title(self) -> str:
        return self.structure.title or self.name

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.structure.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return self.structure.infected

    @property
    def controls(self) -> Mapping[str, Control]:
        return dict(self.structure.controls)

    @property
    def horizon(self) -> float | None:
        return self.structure.horizon

    @property
    def strategies(self) -> Mapping[str, Strategy | Sequence[str]]:
        return strategies_of(self.structure)

    @property
    def parameters(self) -> Values:
        return dict(self.values)

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        defined = dict(self.structure.definitions)

        def side(expression: Expression) -> _Side:
            used = dependencies(defined, expression, known=self._constants())
            trees = [expression, *(defined[name] for name in used if name in defined)]
            timed = any(map(uses_time, trees))
            return _Side(expression, used <= set(defined) and not timed)

        return {
            name: Constraint(cast(Kind, rule.kind), side(rule.left), side(rule.right), rule.equal)
            for name, rule in self.structure.constraints
        }

    @property
    def events(self) -> Mapping[str, Event]:
        return {name: file_event(spec) for name, spec in self.structure.events}

    @property
    def decisions(self) -> Mapping[str, tuple[float, float]]:
        return dict(self.structure.decisions)

    @property
    def maximize(self) -> bool:
        return self.structure.maximize

    @property
    def uncertainty(self) -> Mapping[str, Any]:
        return dict(self.structure.uncertainty)

    @property
    def axes(self) -> Mapping[str, Axes]:
        return dict(self.structure.axes)

    def scope(self, t: Scalar, x: Values, u: Values) -> Scope:
        return Scope(self.structure.definitions, t, {**self._constants(), **x, **u})

    def _constants(self) -> Values:
        return {**self.values, **{literal_name(k): v for k, v in enumerate(self.literals)}}

    def initial_state(self) -> Values:
        if not self.structure.derived_initial:
            return {name: self.initial[name] for name in self.compartments}
        scope = self.scope(0.0, {}, {})
        derived = {name: as_float(scope(value)) for name, value in self.structure.derived_initial}
        values = derived | dict(self.initial)
        return {name: values[name] for name in self.compartments}

    def flows(self, t: Scalar, x: Values, u: Values) -> list[tuple[str | None, str | None, Any]]:
        """Return plain flows. A joint flow is listed as parts that give the same equations."""
        found: list[tuple[str | None, str | None, Any]] = []
        for flow in self._flows(t, x, u):
            for link in flow.links:
                (source, target), ends = link.names, [e for e in link[:2] if isinstance(e, End)]
                if not link.by_product and all(end.is_single for end in ends):
                    found.append((source, target, flow.rate))
                    continue
                if link.source and not link.by_product:
                    found.append((source, None, link.source.count * flow.rate))
                if link.target:
                    found.append((None, target, link.target.count * flow.rate))
        return found

    def _flows(self, t: Scalar, x: Values, u: Values) -> list[Flow]:
        scope = self.scope(t, x, u)
        return [evaluated(flow, scope, x) for flow in self.structure.flows]

    def _volumes(self) -> Values:
        scope = self.scope(0.0, {}, {})
        return {name: scope(volume) for name, volume in self.structure.volumes}

    def vector_field(self, t: Scalar, x: Values, u: Values) -> Values:
        if not self.structure.equations:
            return super().vector_field(t, x, u)
        scope = self.scope(t, x, u)
        return {name: scope(change) for name, change in self.structure.equations}

    def new_infections(self, t: Scalar, x: Values, u: Values) -> Values:
        if not self.structure.new_infections:
            return super().new_infections(t, x, u)
        scope = self.scope(t, x, u)
        return {name: scope(rate) for name, rate in self.structure.new_infections}

    def running_cost(self, t: Scalar, x: Values, u: Values) -> Scalar:
        cost = self.structure.running
        return 0.0 if cost is None else self.scope(t, x, u)(cost)

    def terminal_cost(self, t: Scalar, x: Values) -> Scalar:
        cost = self.structure.terminal
        return 0.0 if cost is None else self.scope(t, x, {})(cost)

    def jumps(self) -> Sequence[Scalar]:
        return list(switching_times(self))

    def bare(self) -> "FileModel":
        """The same equations and values, in a form that edited numbers do not change."""
        structure, numbers = bare_structure(self.structure)
        literals = _on_device(numbers, is_double())
        fields = {"structure": structure, "literals": literals, "origin": _NO_ORIGIN}
        return self if self.literals else with_fields(self, fields)

    def _initial_values(self) -> dict[str, Any]:
        numbers = {name: float(v) for name, v in self.values.items() if not np.ndim(v)}
        shown: dict[str, Any] = dict(self.initial)
        for name, value in self.structure.derived_initial:
            shown[name] = plain(as_written(self.structure, value))
            with suppress(ModelError):
                if (number := constant_value(value, numbers)) is not None:
                    shown[name] = f"{brief(number)} ({shown[name]})"
        return {name: shown[name] for name in self.compartments}

    def _descriptions(self) -> Mapping[str, str]:
        return self.origin.descriptions

    def _equations(self) -> Content:
        structure, printer = self.structure, Printer(names_of(self.structure, self.values))
        rows = [*derivatives(structure, self.values), *definitions(structure)]
        shown = [tag("style", stylesheet()), printer.equations(rows)]
        return shown if len(rows) <= _MOST_EQUATIONS else folded(f"{len(rows):,} equations", shown)

    def _outputs(self, t: Scalar, x: Values, u: Values) -> Values:
        scope = self.scope(t, x, u)
        return OrderedDict((name, as_float(scope(Name(name)))) for name in self.structure.outputs)

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        initial = self.initial
        if self.structure.derived_initial:
            initial = _initial_shapes(self.structure, Layout.of(self._constants())) | initial
        return {name: initial[name].shape for name in self.compartments}

    def _with_parameter(self, name: str, value: Array) -> Self:
        return with_fields(self, {"values": OrderedDict(self.values, **{name: value})})

    def _with_entry(self, field: str, name: str, value: Array) -> Self:
        if field != "initial" or name in self.initial:
            return super()._with_entry(field, name, value)
        # A number takes the place of an initial value that was an expression.
        derived = tuple(pair for pair in self.structure.derived_initial if pair[0] != name)
        values = {**self.initial, name: value}
        initial = OrderedDict((key, values[key]) for key in self.compartments if key in values)
        structure = dataclasses.replace(self.structure, derived_initial=derived)
        return with_fields(self, {"initial": initial, "structure": structure})


@functools.lru_cache(maxsize=256)
def _initial_shapes(structure: Structure, constants: Layout) -> Values:
    """Of the initial values that are expressions, without computing them."""

    def derived(flat: Array) -> Values:
        scope = Scope(structure.definitions, 0.0, constants.unflatten(flat))
        return {name: jnp.asarray(scope(value)) for name, value in structure.derived_initial}

    return jax.eval_shape(derived, jax.ShapeDtypeStruct((constants.size,), jnp.result_type(float)))


def from_spec(spec: Spec) -> FileModel:
    return FileModel(
        spec.structure,
        as_leaves(spec.parameters),
        Origin(spec.sources, spec.descriptions),
        initial=as_leaves(spec.initial),
        held=as_leaves(spec.held),
    )
