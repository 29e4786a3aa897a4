"""The section on stochastic runs, without control and under the best strategy."""

import warnings
from typing import Any

import numpy as np

from jaxepi.display.markup import Content, note, table, tag
from jaxepi.errors import ModelError, SolveError
from jaxepi.figures.chance import figures
from jaxepi.integrate.policy import Policy
from jaxepi.model.base import Model
from jaxepi.model.goal import decided
from jaxepi.model.overview import chooses, has_cost
from jaxepi.page.optimization import solve
from jaxepi.page.section import Context, Fact, Part, Unsupported, figure
from jaxepi.stochastic.plan import check_people, pace_of
from jaxepi.studies.chance import Runs, Settings, as_controls, study
from jaxepi.tables.chance import chances, distributions, heading, results

_RUNS, _FEWEST_RUNS, _TIMES = 1000, 100, 201
_WORK = 3e7  # runs times channels times events or steps: a few seconds
_CAPTIONS = {
    "fan": "The spread of the runs, and the deterministic curve.",
    "outcomes": "What the runs come to.",
}


def _settings(context: Context) -> Settings:
    try:
        with warnings.catch_warnings(action="ignore"):  # the runs will give them
            check_people(context.model)
    except ModelError:
        raise Unsupported("It needs flows, and compartments that count people.") from None
    if sum(np.sum(x) for x in context.model.initial_state().values()) <= 1:
        raise Unsupported("It needs compartments that count people.")
    controls = as_controls(context.model, None, context.until)
    pace = pace_of(context.model, controls, np.asarray(context.until, float))
    if pace.events * pace.channels * _RUNS < _WORK:
        return Settings("exact", _RUNS)
    runs: Any = _WORK * pace.step(context.until) / context.until / pace.channels  # type: ignore[arg-type]
    if not runs >= _FEWEST_RUNS:
        raise Unsupported("It would take long: run `jaxepi simulate --stochastic steps`.")
    return Settings("steps", int(min(runs, _RUNS) // 100 * 100))


def _runs(context: Context, settings: Settings, model: Model, policy: Policy | None) -> Runs:
    end = context.until if policy is None else float(np.asarray(policy.t)[-1])
    return study(context.spec, model, np.linspace(0, end, _TIMES), settings, policy)


def _shown(runs: Runs, stems: tuple[str, ...]) -> Content:
    drawn = figures(runs)
    return [
        tag("h3", heading(runs).removesuffix(".")),
        [table(each) for each in (chances(runs), distributions(runs)) if each.rows],
        [figure(drawn[stem], _CAPTIONS[stem]) for stem in stems if stem in drawn],
        map(note, runs.notes),
    ]


def _under_best_strategy(context: Context, settings: Settings) -> Runs:
    """Runs under the cheapest optimum. Raises `Unsupported`, with the reason, if there is none."""
    try:
        solved = context.once(solve)
    except (ModelError, SolveError):  # the section on strategies shows the error
        raise Unsupported("No strategy could be optimised.") from None
    if (name := solved.cheapest) is None:
        raise Unsupported("No strategy converged.")
    best = solved.optima[name]
    model = decided(context.model.replace(solved.strategies[name].set), best.decisions)
    runs = _runs(context, settings, model, best.policy if model.held else None)
    runs.strategy = name
    return runs


def build(context: Context) -> Part:
    settings, structure = _settings(context), context.spec.structure
    plain = _runs(context, settings, context.model, None)
    if plain.failure:  # nobody asked for these runs, and the ODE may be sound
        raise Unsupported(plain.failure)
    body = [_shown(plain, ("fan", "outcomes"))]
    found = {"uncontrolled": results(plain), "controlled": None}
    failures = []
    if chooses(structure) and has_cost(structure):
        try:
            runs = _under_best_strategy(context, settings)
        except (Unsupported, ModelError) as reason:
            body.append(note(f"There are no runs under control. {reason}"))
        else:
            body.append(_shown(runs, ("fan",)))
            found["controlled"] = results(runs)
            failures = [runs.failure] if runs.failure else []
    facts = []
    if "major" in plain.outcomes:
        share = f"{plain.outcomes['major'].mean():.0%}"
        facts = [Fact("Chance of a major outbreak", share, f"in {plain.sound:,} uncontrolled runs")]
    return Part(body, facts, found, failures)
