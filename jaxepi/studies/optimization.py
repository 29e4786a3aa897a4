"""Solves each strategy and answers the questions asked of it. One that fails stops no other."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from jaxepi.control.optimize import optimize
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import prepare
from jaxepi.decision.economics import Comparison, comparison_of
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.diagnose import negative_compartments, unwarned
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model
from jaxepi.model.file_model import from_spec
from jaxepi.model.overview import strategies_of
from jaxepi.model.spec import Spec, Strategy
from jaxepi.studies.curves import uncontrolled_run
from jaxepi.studies.questions import Questions

# pandas, xarray and SciPy are slow to import, so only the questions that need them load them.
if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.decision.robust import RobustOptimum


T = TypeVar("T")
_SECONDS_BETWEEN_LINES = 5


class HoldingCost(NamedTuple):
    """The optimal cost at the model's own values, with controls held and with them free."""

    days: float
    cost_held: float
    cost_free: float
    converged: bool
    sense: float = 1.0

    @property
    def excess(self) -> float | None:
        if not (self.converged and self.cost_free):
            return None
        return self.sense * (self.cost_held - self.cost_free) / abs(self.cost_free)

    def results(self) -> dict[str, object]:
        return {**dict(zip(self._fields[:-1], self, strict=False)), "excess": self.excess}


@dataclass
class Optimization:
    """Filled in as the work goes on. The dictionaries are by strategy."""

    spec: Spec
    uncontrolled: Trajectory
    optima: dict[str, Optimum] = field(default_factory=dict)
    questions: Questions = field(default_factory=Questions)
    holding: dict[str, HoldingCost] = field(default_factory=dict)
    robust: dict[str, "RobustOptimum"] = field(default_factory=dict)
    trade_offs: dict[str, "pd.DataFrame"] = field(default_factory=dict)
    comparison: Comparison | None = None
    failures: list[str] = field(default_factory=list)

    @property
    def strategies(self) -> dict[str, Strategy]:
        return strategies_of(self.spec.structure)

    @property
    def sense(self) -> float:
        return -1.0 if self.spec.structure.maximize else 1.0

    @property
    def baseline(self) -> str:
        """The label of the uncontrolled run, which must differ from every strategy's."""
        label = "uncontrolled"
        while label in self.strategies:
            label = f"({label})"
        return label

    @property
    def cheapest(self) -> str | None:
        """Of the strategies that converged."""
        costs = {name: float(best.cost) for name, best in self.optima.items() if best.converged}
        return min(costs, key=lambda name: self.sense * costs[name], default=None)

    def saving(self, name: str) -> float | None:
        """None for a robust policy, whose cost is over members that the uncontrolled is not, and
        where the horizon is chosen."""
        reference = float(self.uncontrolled.cost)
        if self.robust or not reference or "horizon" in self.optima[name].decisions:
            return None
        return self.sense * (reference - float(self.optima[name].cost)) / abs(reference)


@unwarned()  # it says in which strategy
def study(
    spec: Spec,
    strategies: Iterable[str],
    questions: Questions,
    settings: Mapping[str, Any],
    progress: Callable[[str], None],
) -> Optimization:
    """`settings` are options of `optimize`."""
    model, names = from_spec(spec), list(strategies)
    weights = _weights(model, names, questions.trade_off)
    found = Optimization(spec, cast(Any, None), questions=questions)
    for number, name in enumerate(names, 1):
        progress(f"Optimising strategy {name} ({number} of {len(names)}) ...")
        _solve(found, model, name, settings, progress)
    # Last, as the first optimisation compiles its kernel on a spare core.
    found.uncontrolled, failure = uncontrolled_run(model)
    if failure:
        warnings.warn(
            f"the uncontrolled run failed, so there is no cost to compare with. {failure}",
            stacklevel=2,
        )
    _warn_if_negative("without control", found.uncontrolled)
    if questions.compare:
        progress("Comparing cost-effectiveness ...")
        try:
            found.comparison = comparison_of(model, found.optima)
        except SolveError as error:
            # A run that failed has been reported already, and leaves nothing to compare.
            report = warnings.warn if failure or found.failures else found.failures.append
            report(f"there is no cost-effectiveness table. {error}")
    for name in weights:
        from jaxepi.decision.trade_off import trade_off

        progress(f"Tracing the trade-off of strategy {name} ...")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The trade-off did not")  # it becomes a failure
            curve = trade_off(model, name, weights=weights[name], hold=questions.hold)
        found.trade_offs[name] = curve
        found.failures += _missing_points(name, found.trade_offs[name])
    return found


def _warn_if_negative(where: str, path: Trajectory | Optimum) -> None:
    """Give the library's warning, preceded by which of the study's runs it is about."""
    for message in negative_compartments(path.t, path.states, path.axes):
        warnings.warn(f"{where}, {message}", stacklevel=2)


def pricing_weights(model: Model, strategy: str) -> list[str]:
    from jaxepi.decision.trade_off import control_weights

    return control_weights(prepare(model, strategy)[0], model.held)


def _missing_points(strategy: str, curve: "pd.DataFrame") -> list[str]:
    factors = ", ".join(f"{factor:.3g}" for factor in curve.index[~curve["converged"]])
    message = f"strategy {strategy}: the trade-off did not converge at the factors {factors}."
    return [message] if factors else []


def _weights(model: Model, names: list[str], given: tuple[str, ...] | None) -> dict[str, list[str]]:
    """Found first, so that a model with none is refused before the long work."""
    if given is None:
        return {}
    weights = {name: list(given) or pricing_weights(model, name) for name in names}
    for name in names:
        if not weights[name]:
            raise ModelError(
                f"no parameter of {model.name} prices the controls of strategy {name} and does "
                "nothing else: name the one to vary, as in --trade-off WEIGHT."
            )
    return weights


def _now_and_then(strategy: str, progress: Callable[[str], None]) -> Callable[[str], None]:
    """Passes on each new stage, but a line about an iteration only after a silence."""
    last = time.monotonic()

    def show(line: str) -> None:
        nonlocal last
        if "iteration" not in line or time.monotonic() > last + _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            progress(f"Strategy {strategy}: {line} ...")

    return show


def _solve(
    found: Optimization,
    model: Model,
    name: str,
    settings: Mapping[str, Any],
    progress: Callable[[str], None],
) -> None:
    def attempt(solver: Callable[..., T], label: str = "", **options: Any) -> T:
        try:
            return solver(model, name, **options)
        except SolveError as error:
            if error.result is None:
                raise
            found.failures.append(f"strategy {name}{label}: {error}")
            return cast(T, error.result)

    hold, robust = found.questions.hold, found.questions.robust
    if robust is None:
        best = nominal = attempt(
            optimize, hold=hold, progress=_now_and_then(name, progress), **settings
        )
    else:
        from jaxepi.decision.robust import optimize_robust

        result = found.robust[name] = attempt(
            optimize_robust,
            hold=hold,
            fresh=robust.fresh,
            tolerance=settings.get("tolerance"),
            progress=_now_and_then(name, progress),
            **asdict(robust),
        )
        best, nominal = result.optimum, result.nominal
    found.optima[name] = best
    _warn_if_negative(f"in strategy {name}", best)
    if hold is not None and found.strategies[name].optimize:
        progress(f"Optimising strategy {name} without --hold ...")
        free = attempt(optimize, " without --hold", **({} if robust else settings))
        converged = bool(nominal.converged and free.converged)
        found.holding[name] = HoldingCost(
            hold, float(nominal.cost), float(free.cost), converged, found.sense
        )
