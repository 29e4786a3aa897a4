"""The equilibria of a model as one parameter changes."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.analysis.centre_manifold import Centre, centre, find_threshold, spread, threshold_with
from jaxepi.analysis.continuation import FAINTEST, Curve, Tracer
from jaxepi.analysis.equilibria import named, search
from jaxepi.analysis.flat import check_infected
from jaxepi.analysis.reduction import reduce
from jaxepi.analysis.reproduction import next_generation
from jaxepi.analysis.system import HostSystem, check_small, on_host
from jaxepi.display.rounding import brief, listed, rounded
from jaxepi.display.summary import Summarised, Summary
from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.layout import Values
from jaxepi.model.validate import value_of

_REACH = 100  # the default span goes this factor beyond the present value and the threshold


class Branch(NamedTuple):
    values: Float[np.ndarray, " points"]
    states: Values
    stable: Bool[np.ndarray, " points"]


class SpecialPoint(NamedTuple):
    value: float
    state: Values


@dataclass(frozen=True, repr=False)
class Bifurcation(Summarised):
    """Branches of equilibria in one parameter.

    Attributes:
        parameter: its name.
        value: the parameter's present value.
        threshold: the nearest value at which R0 is one, if there is any.
        a: Castillo-Chavez and Song's first coefficient, for null vectors with v . w = 1 and with
            the infected entries of w adding up to one.
        b: their second.
        direction: "backward" if a > 0, so that infection can persist with R0 below one.
        folds: each with the parameter's `value` and the `state`.
        hopf: the Hopf points, likewise.
        branches: the endemic ones, each with `values`, `states` and `stable` along it.
        disease_free: that branch, likewise.
        span: a range of the parameter that shows all of this.
        infected: the model's infected compartments.
        notes: what had to be assumed, and what could not be found.
    """

    parameter: str
    value: float
    threshold: float | None
    a: float | None
    b: float | None
    direction: Literal["forward", "backward"] | None
    folds: list[SpecialPoint]
    hopf: list[SpecialPoint]
    branches: list[Branch]
    disease_free: Branch
    span: tuple[float, float]
    infected: tuple[str, ...]
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        facts = {
            "present value": brief(self.value),
            "threshold": "none" if self.threshold is None else rounded(self.threshold, 6),
            "coefficients": "" if self.a is None else listed({"a": self.a, "b": self.b}),
            "folds": ", ".join(rounded(point.value, 6) for point in self.folds),
            "Hopf points": ", ".join(rounded(point.value, 6) for point in self.hopf),
            "endemic branches": str(len(self.branches)),
        }
        title = f"Bifurcation in {self.parameter}: {self.direction or 'no direction'}"
        return Summary(title, facts, notes=self.notes)


@on_host
def bifurcation(
    model: Model, parameter: str, *, span: tuple[float, float] | None = None
) -> Bifurcation:
    """Find the threshold in a parameter (or held control), its direction, and the endemic branches.

    `span` limits the search. By default it reaches a hundredfold beyond the present value and the
    threshold; a branch also ends where a compartment or a flow would turn negative.
    """
    check_infected(model)
    check_small(model, "bifurcation analysis")
    notes = list(next_generation(model).notes)
    if value_of(model, parameter).ndim:
        raise ModelError(f"{parameter} is an array; a bifurcation parameter must be one number.")
    if span is not None and not -np.inf < span[0] < span[1] < np.inf:
        raise ModelError(f"`span` must be two finite numbers, lower first, not {span}.")
    value = float(value_of(model, parameter))
    threshold = find_threshold(model, parameter, value, span)
    marks = [value] if threshold is None else [value, threshold]
    reach = span or _around(marks, _REACH)
    system = HostSystem(model.replace({parameter: value or threshold or reach[1] / _REACH}))
    reduction = reduce(system)
    tracer = Tracer(system, parameter, reduction, reach, value)

    local = None if threshold is None else centre(tracer, threshold)
    if threshold is None:
        notes.append(f"R0 does not cross one as {parameter} changes.")
    elif local is None:
        notes.append(
            "Zero is not a simple eigenvalue at the threshold, so a and b do not apply. A closed "
            "population whose susceptibles are never renewed has no endemic branch."
        )
    elif local.flat:
        notes.append("The coefficient a is zero, so it does not decide the direction.")

    seeds = span or _around(marks, 2)
    curves = _curves(tracer, threshold, local, [value, *np.linspace(*seeds, 4)[1:]])
    if not all(curve.complete for curve in curves):
        notes.append("A branch could not be followed to its end.")
    folds, hopf = (
        [
            SpecialPoint(float(w[-1]), named(system.layout, reduction, w[:-1]))
            for c in curves
            for w in getattr(c, kind)
        ]
        for kind in ("folds", "hopf")
    )
    shown = span or _around(marks + [point.value for point in folds + hopf], 2)
    return Bifurcation(
        parameter,
        value,
        threshold,
        local.a if local else None,
        local.b if local else None,
        None if local is None or local.flat else "backward" if local.a > 0 else "forward",
        folds,
        hopf,
        [_branch(tracer, curve) for curve in curves],
        _disease_free_branch(tracer, shown, marks),
        shown,
        tuple(model.infected),
        tuple(notes),
    )


def _around(marks: list[float], factor: float) -> tuple[float, float]:
    low, high = min(marks), max(marks)
    return min(low / factor, low * factor), max(high * factor, high / factor) or 1.0


def _curves(
    tracer: Tracer, threshold: float | None, local: Centre | None, seeds: list[float]
) -> list[Curve]:
    """The branch that leaves the threshold, then any other that passes through a seed value."""
    curves = []
    if local is not None and threshold is not None and not local.flat:
        room = np.where(local.direction < 0, local.state, local.state.max(initial=0) or 1.0)
        amount = 10 * FAINTEST * (room / (np.abs(local.direction) + 1e-300)).min()
        direction = np.append(local.direction, 0.0)
        start = tracer.correct(
            np.append(local.state, threshold) + amount * direction, direction * tracer.infected
        )
        if start is not None:
            curves.append(tracer.follow(start))
    along = np.eye(len(tracer.infected))[-1]
    for seed in (seed for seed in seeds if tracer.span[0] <= seed <= tracer.span[1]):
        moved = HostSystem(tracer.system.model.replace({tracer.parameter: seed}))
        for root in search(moved, tracer.reduction):
            w = np.append(root, seed)
            if any(tracer.distance(w, np.array([p.w for p in c.points])) < 0.15 for c in curves):
                continue
            start = tracer.correct(w, along)
            if start is None or not start.physical:
                continue
            up = tracer.follow(start)
            if len(up.points) > 20 and tracer.distance(up.points[-1].w, w) < 0.15:
                curves.append(up)
                continue
            down = tracer.follow(start._replace(tangent=-start.tangent))
            points = down.points[:0:-1] + up.points
            curves.append(
                Curve(
                    points,
                    down.folds + up.folds,
                    down.hopf + up.hopf,
                    down.complete and up.complete,
                )
            )
    return curves


def _branch(tracer: Tracer, curve: Curve) -> Branch:
    w = np.array([point.w for point in curve.points])
    stable = np.array([point.unstable == 0 for point in curve.points])
    return Branch(w[:, -1], named(tracer.system.layout, tracer.reduction, w[:, :-1]), stable)


def _disease_free_branch(tracer: Tracer, span: tuple[float, float], marks: list[float]) -> Branch:
    values = np.union1d(spread(span), marks)
    found = [threshold_with(tracer.system.model, tracer.parameter, p) for p in values]
    r0 = np.array([each.value for each in found])
    states = np.array([each.disease_free.x for each in found])[:, tracer.reduction.active]
    valid = np.isfinite(r0)
    return Branch(
        values[valid], named(tracer.system.layout, tracer.reduction, states[valid]), r0[valid] < 1
    )
