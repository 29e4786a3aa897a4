"""Holds jaxepi's answers for a random model to independent ones, through its public API."""

import functools
import itertools
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxepi
from random_models import generate, truth
from random_models.collocation import Collocation
from random_models.truth import Schedule, UndecidedError

VERDICTS = {
    "right": "agrees with the reference",
    "wrong": "disagrees, and jaxepi said that all was well",
    "crashed": "an exception that is not one of jaxepi's own",
    "reported": "jaxepi said that it had failed",
    "local": "a converged optimum, with a better one beyond a ridge",
    "undecided": "the reference failed, or the problem is too sensitive to judge",
}
RUN_TOLERANCE = 1e-5  # of each compartment's peak, and of the cost
GRADIENT_TOLERANCE = 1e-4  # of p dJ/dp, or of a hundredth of the cost J if that is more
R0_TOLERANCE = 1e-6
OPTIMUM_TOLERANCE = 5e-4  # of the cost: ten times the optimiser's own tolerance
_DEEPEST_TROUGH = 1e-90  # of the population; jaxepi states its accuracy down to about 1e-100
_TIMES = 101
_DIFFERENCED = 3  # parameters in each case
_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6)  # of the way from one policy to another


class Result(NamedTuple):
    check: str
    case: int
    verdict: str
    error: float  # as a share of its tolerance
    detail: str
    text: str  # the model file


def _judged(error, detail):
    return "right" if error <= 1 else "wrong", float(error), detail


def _require(status):
    if not status.ok:
        raise jaxepi.SolveError(status.message)


class Trial:
    """One structure with several sets of values. Each check compiles once for them all."""

    def __init__(self, seed, index, cases):
        self.key, self.cases = (seed, index), cases
        self.structure = generate.structure(generate.generator(seed, index))
        self.times = np.linspace(0, self.structure.horizon, _TIMES)
        self._references = {}

    def values(self, check, case):
        # Collocation on a fixed mesh cannot follow hundreds of generations.
        generations = (4, 30) if check == "optimum" else (4, 400)
        values = self.structure.values(generate.generator(*self.key, case + 1), generations)
        if check == "r0":  # with these on, the disease-free state is absent or ambiguous
            values |= {name: 0.0 for name in ("imported", "coverage") if name in values}
        if check == "optimum":  # weigh effort against this outbreak, or most optima would be zero
            with suppress(UndecidedError):
                _, idle = truth.run(self.structure, values, rtol=1e-8)
                burden = 10 * idle / (values["price"] * self.structure.horizon)
                weights = [name for name in values if name.startswith(("weight_", "cross"))]
                values |= {name: float(f"{values[name] * burden:.3g}") for name in weights}
        return values

    def results(self, check, cases=None):
        for case in range(self.cases) if cases is None else cases:
            values = self.values(check, case)
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", UserWarning)
                try:
                    verdict, error, detail = getattr(self, f"_check_{check}")(case, values)
                except (jaxepi.SolveError, jaxepi.ModelError) as failure:
                    verdict, error, detail = "reported", np.nan, str(failure)
                except UndecidedError as failure:
                    verdict, error, detail = "undecided", np.nan, str(failure)
                except Exception as failure:
                    verdict, error, detail = "crashed", np.nan, repr(failure)
            notes = [f"(warned: {w.message})" for w in said if w.category is UserWarning]
            detail = " ".join(" ".join([detail, *notes]).split())
            yield Result(check, case, verdict, error, detail, self.structure.toml(values))

    @functools.cached_property
    def model(self):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "random.toml")
            path.write_text(self.structure.toml(self.values("run", 0)))
            return jaxepi.load(path)

    def _reference(self, case, values):
        """The true states and cost, and the error allowed in each compartment."""
        if case not in self._references:
            states, cost = truth.run(self.structure, values, self.times)
            allowed = RUN_TOLERANCE * np.maximum(states.max(0), 1e-15 * values["N0"])
            rough, _ = truth.run(self.structure, values, self.times, rtol=1e-10)
            if (np.abs(rough - states) > allowed / 10).any():
                raise UndecidedError("LSODA's answer depends on its tolerance")
            infected = states[:, list(self.structure.initial).index("I")] / values["N0"]
            troughs = (infected < _DEEPEST_TROUGH) & (np.maximum.accumulate(infected) > 1e-20)
            if troughs.any() and infected[troughs.argmax() :].max() > 1e-20:
                raise UndecidedError("infection returns from below the stated range")
            self._references[case] = states, cost, allowed
        return self._references[case]

    def _judge_run(self, case, values, states, cost):
        expected, true_cost, allowed = self._reference(case, values)
        names = list(self.structure.initial)
        found = np.column_stack([states[name] for name in names])
        errors = np.nan_to_num(np.abs(found - expected) / allowed, nan=np.inf)
        row, column = np.unravel_index(errors.argmax(), errors.shape)
        where = f"{names[column]}({self.times[row]:g}) is {found[row, column]:.9g}"
        detail = f"{where}, and by SciPy {expected[row, column]:.9g}."
        detail += f" The cost is {float(cost):.9g}, and by SciPy {true_cost:.9g}."
        return _judged(np.maximum(errors.max(), abs(cost / true_cost - 1) / RUN_TOLERANCE), detail)

    def _check_run(self, case, values):
        path = jaxepi.simulate(self.model.replace(values), times=self.times)
        return self._judge_run(case, values, path.states, path.cost)

    @functools.cached_property
    def _batch(self):
        def member(values):
            path = jaxepi.simulate(self.model.replace(values), times=self.times)
            return dict(path.states), path.cost, path.status

        every = [self.values("batch", case) for case in range(self.cases)]
        return jax.jit(jax.vmap(member))({n: np.array([v[n] for v in every]) for n in every[0]})

    def _check_batch(self, case, values):
        states, cost, status = jax.tree.map(lambda leaf: leaf[case], self._batch)
        _require(status)
        return self._judge_run(case, values, states, cost)

    @functools.cached_property
    def _gradient(self):
        model = self.model

        def cost(values):
            path = jaxepi.simulate(model.replace(values))
            return path.cost, path.status

        return jax.jit(jax.grad(cost, has_aux=True))

    def _check_gradient(self, case, values):
        slopes, status = self._gradient(values)
        _require(status)
        if missing := [name for name, slope in slopes.items() if not np.isfinite(slope)]:
            return _judged(np.inf, f"The slope in {', '.join(missing)} is not finite.")
        _, cost, _ = self._reference(case, values)
        rng, judged = generate.generator(*self.key, case + 1, 1), []
        # The time of an event is the likeliest to be missed, so one is always among them.
        names = sorted(map(str, rng.permutation(list(values))), key=lambda n: "_day" not in n)
        others = rng.choice(names[1:], _DIFFERENCED - 1, replace=False)
        for name in (names[0], *map(str, others)):
            expected, doubt = truth.log_derivative(self.structure, values, name)
            allowed = GRADIENT_TOLERANCE * max(abs(expected), abs(cost) / 100)
            found = float(slopes[name]) * values[name]
            if doubt <= allowed / 3:
                detail = f"p dJ/dp for {name} is {found:.7g}, and by differences {expected:.7g}."
                judged.append((abs(found - expected) / allowed, detail))
        if not judged:
            raise UndecidedError("the differences depend on their step")
        return _judged(*max(judged))

    def _check_r0(self, case, values):
        found = float(jaxepi.reproduction_number(self.model.replace(values)))
        expected = truth.reproduction_number(self.structure, values)
        detail = f"R0 is {found:.10g}, and by NumPy {expected:.10g}."
        return _judged(abs(found / expected - 1) / R0_TOLERANCE, detail)

    @functools.cached_property
    def _collocation(self):
        return Collocation(self.structure, self.values("optimum", 0))

    def _check_optimum(self, case, values):
        best = jaxepi.optimize(self.model.replace(values))
        _require(best.status)
        if best.interpolation != "constant":
            raise UndecidedError("only controls that are constant on each interval are integrated")
        u = np.column_stack([best.controls[name] for name in self.structure.controls])
        return self.judge_policy(values, Schedule(np.asarray(best.t), u), float(best.cost))

    def judge_policy(self, values, ours, claimed):
        """Any policy within the bounds that SciPy finds cheaper refutes an optimum."""

        def cost(schedule):
            return truth.run(self.structure, values, schedule=schedule, rtol=1e-10)[1]

        upper = np.array([control.upper for control in self.structure.controls.values()])
        if not ((ours.u >= 0) & (ours.u <= upper)).all():
            return _judged(np.inf, "A control is outside its bounds.")
        own = cost(ours)
        if not (error := abs(claimed / own - 1) / RUN_TOLERANCE) <= 1:
            return _judged(error, f"The cost is {claimed:.9g}, and by SciPy {own:.9g}.")

        middle = Schedule(ours.t[[0, -1]], upper[None] / 2)
        solved = [self._collocation.solve(values, guess) for guess in (ours, middle)]
        rivals = [(cost(rival), rival, converged) for rival, converged in solved]
        least = min(other for other, _, _ in rivals)
        error = max(0.0, own / least - 1) / OPTIMUM_TOLERANCE
        detail = f"By SciPy the optimum costs {own:.9g}, and IPOPT's {least:.9g}."
        if error <= 1:
            if not any(converged and other < 1.01 * own for other, _, converged in rivals):
                raise UndecidedError(f"IPOPT found no optimum within 1%. {detail}")
            return _judged(error, detail)
        for other, rival, _ in rivals:
            if own > other * (1 + OPTIMUM_TOLERANCE):
                t = np.union1d(ours.t, rival.t)
                here, there = (schedule.at((t[:-1] + t[1:]) / 2) for schedule in (ours, rival))
                between = [cost(Schedule(t, here + s * (there - here))) for s in _SHARES]
                if all(b < a for a, b in itertools.pairwise([own, *between])):
                    return _judged(error, f"{detail} The way there leads downhill.")
        return "local", error, detail


CHECKS = [name.removeprefix("_check_") for name in vars(Trial) if name.startswith("_check_")]
