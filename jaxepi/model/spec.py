"""A model file once it is read and checked: plain data, with no JAX in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxepi.expressions.tree import Expression, Named, Number
from jaxepi.model.sides import Link, links
from jaxepi.strata import Axes, NamedAxes, Value


@dataclass(frozen=True)
class Control:
    """A control of a subclass. Each value is a number, or an array for a control that has groups.

    Attributes:
        bounds: the lower and the upper, which may be infinite.
        off: the value that it holds when it is not optimised.
    """

    bounds: tuple[Any, Any] = (0.0, 1.0)
    off: Any = 0.0


@dataclass(frozen=True)
class Strategy:
    """One way to intervene.

    Attributes:
        optimize: the controls to optimise.
        set: parameters, initial values and held controls to change.
    """

    optimize: tuple[str, ...]
    set: Mapping[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class EndSpec:
    """A source or a target of a flow, and how many the flow takes or adds each time it happens."""

    name: str
    count: Expression = Number(1.0)
    pooled: tuple[int, ...] = ()  # the axes of the rate that it lacks, and so takes the sum over

    @property
    def is_single(self) -> bool:
        return self.count == Number(1.0)


@dataclass(frozen=True)
class FlowSpec:
    sources: tuple[EndSpec, ...]
    targets: tuple[EndSpec, ...]
    rate: Expression
    apart: bool = False  # written with "~>": a stochastic run draws each side by itself

    @property
    def links(self) -> list[Link[EndSpec]]:
        return links(self.sources, self.targets)


@dataclass(frozen=True)
class Counter:
    """An arrival that counts how often another flow happens. Flows are given by their places."""

    arrival: int
    counted: int
    summed: tuple[int, ...]  # the axes of the counted rate that the counter lacks


@dataclass(frozen=True)
class GroupMove:
    """A term of an arrival that brings people from other groups of `source`, along one axis.

    It is `outside * previous(inside)`, or `outside * (matrix @ inside)`. Flows are given by their
    places: the arrival, and all departures from the source.
    """

    arrival: int
    source: str
    departures: tuple[int, ...]
    axis: int
    outside: Expression
    inside: Expression
    matrix: Expression | None = None


@dataclass(frozen=True)
class ConstraintSpec:
    """`left <= right`; a `>=` in the file swaps the sides. A total integrates the side that
    varies, and its other side is a function of parameters alone."""

    kind: str  # "path", "total" or "final"
    left: Expression
    right: Expression
    text: str
    equal: bool = False


@dataclass(frozen=True)
class EventSpec:
    """Dated, or else it fires when `gap` rises to zero, or above zero if `strict`."""

    at: tuple[Expression, ...]
    every: Expression | None
    gap: Expression | None
    strict: bool
    moves: tuple[FlowSpec, ...]
    settings: Named
    # The axes of each amount and each value that the condition lacks.
    lacking_in_moves: tuple[tuple[int, ...], ...]
    lacking_in_settings: tuple[tuple[str, tuple[int, ...]], ...]
    axes: Axes  # of the condition
    text: tuple[str, str]  # when it fires, and what it does

    @property
    def expressions(self) -> list[Expression]:
        timing = [*self.at, *filter(None, (self.every, self.gap))]
        return [*timing, *(move.rate for move in self.moves), *(v for _, v in self.settings)]


@dataclass(frozen=True)
class Distribution:
    kind: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Claim:
    """One formula or table value, as a manuscript prints it."""

    kind: str  # "adjoints", "controls", "R0", "endemic" or "elasticities"
    name: str
    expression: Expression
    text: str
    unit: float | None  # of a table value's last printed digit; None for a formula
    source: str
    note: str
    inherited: bool


@dataclass(frozen=True)
class Claims:
    costates: tuple[str, ...] = ()  # in compartment order; an inherited list may have gaps ("")
    definitions: Named = ()  # each after those that it uses
    rows: tuple[Claim, ...] = ()
    skipped: tuple[str, ...] = ()  # inherited claims that do not fit this model, and why


@dataclass(frozen=True)
class Structure:
    """All of a model file but its values."""

    name: str
    title: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[FlowSpec, ...]  # empty if the file gives equations
    equations: Named  # in compartment order; empty if the file gives flows
    new_infections: Named  # only as written in the file
    derived_initial: Named  # initial values that are expressions of parameters
    definitions: Named  # each after those that it uses
    controls: tuple[tuple[str, Control], ...]
    horizon: float | None
    running: Expression | None
    terminal: Expression | None
    strategies: tuple[tuple[str, Strategy], ...]  # empty if the file has no such table
    constraints: tuple[tuple[str, ConstraintSpec], ...]
    uncertainty: tuple[tuple[str, Distribution], ...]
    assumed: frozenset[str]  # names (and "horizon") whose values the file marks as assumed
    claims: Claims = Claims()
    strata: Axes = ()
    axes: NamedAxes = ()  # of each name that is an array
    events: tuple[tuple[str, EventSpec], ...] = ()
    decisions: tuple[tuple[str, tuple[float, float]], ...] = ()
    maximize: bool = False
    outputs: tuple[str, ...] = ()  # definitions and parameters that runs report
    volumes: Named = ()  # of the compartments that hold concentrations
    counters: tuple[Counter, ...] = ()
    moves: tuple[GroupMove, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is evaluated along a trajectory."""
        found = [flow.rate for flow in self.flows]
        found += [value for _, value in self.equations + self.definitions]
        found += [side for _, c in self.constraints for side in (c.left, c.right)]
        found += [part for _, event in self.events for part in event.expressions]
        return found + ([self.running] if self.running is not None else [])

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, as every compiled call asks for it."""
        return hash((self.name, self.flows, self.equations, self.definitions, self.running))


@dataclass(frozen=True)
class Spec:
    structure: Structure
    parameters: Mapping[str, Value]
    initial: Mapping[str, Value]  # without the derived ones
    held: Mapping[str, Value]  # each control's value when it is not optimised
    sources: tuple[tuple[str, str], ...]  # (name or path, text): the file itself first, CSV last
    descriptions: Mapping[str, str] = field(default_factory=dict)  # by name, from comments
