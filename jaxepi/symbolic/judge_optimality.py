"""Compares printed adjoint rows and control laws with derivatives of the Hamiltonian."""

from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxepi.control.hamiltonian import costate_equations, hamiltonian
from jaxepi.expressions.tree import Apply, Expression, Number
from jaxepi.model.base import with_fields
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import Claim
from jaxepi.symbolic import points
from jaxepi.symbolic.finding import CAUSES, close, largest_error, verdict
from jaxepi.symbolic.freezing import freezable, switches
from jaxepi.symbolic.points import COUNT, Columns
from jaxepi.symbolic.rounding import Rounded, evaluate

_TOLERANCE = 1e-12
# Each is (sign of the row, sign of the costates).
_CONVENTIONS = {"negated_cost": (-1, -1), "missing_minus": (-1, 1)}


class _Slopes(NamedTuple):
    adjoints: Columns
    first: Columns  # dH/du
    second: Columns


@eqx.filter_jit
def _slopes(model: FileModel, *columns: Any) -> _Slopes:
    def at(values: Any, t: Any, x: Any, u: Any, costates: Any) -> _Slopes:
        member = points.with_values(model, values)
        slope = jax.grad(lambda u: hamiltonian(member, t, x, u, costates))
        second = jax.jacfwd(slope)(u) if u else {}
        adjoints = dict(costate_equations(member, t, x, u, costates))
        return _Slopes(adjoints, slope(u), {name: second[name][name] for name in u})  # type: ignore[arg-type]

    return jax.vmap(at)(*columns)


def unclipped(tree: Expression, bounds: tuple[float, float]) -> Expression:
    """A law without the min and max that hold it to its bounds, behind which errors would hide."""
    if isinstance(tree, Apply) and tree.function in ("min", "max"):
        bound = Number(bounds[tree.function == "min"])
        rest = [argument for argument in tree.arguments if argument != bound]
        if len(rest) == 1:
            return unclipped(rest[0], bounds)
    return tree


class OptimalityJudge:
    def __init__(self, model: FileModel, values: Columns, R0: Columns, seed: int) -> None:
        self.model, self.values, self.R0, self.seed = model, values, R0, seed
        self.t, self.x, self.u, self.costates = points.instants(
            model, np.random.default_rng([seed, 1])
        )
        structure, self.frozen = freezable(model)
        self.switched = points.bare(with_fields(model, {"structure": structure}))
        # R0 is undefined at some points, and a formula that uses it is not to blame for that.
        self.defined = np.isfinite(R0.get("R0", self.t))

    def evaluate(self, tree: Expression) -> Rounded:
        structure = self.model.structure
        costates = dict(zip(structure.claims.costates, self.costates.values(), strict=False))
        known = self.R0 | self.values | self.x | self.u | costates
        return evaluate(tree, structure.definitions + structure.claims.definitions, self.t, known)

    def slopes(
        self, sign: int = 1, frozen: str = "", u: Columns | None = None, shake: int = 0
    ) -> _Slopes:
        random = np.random.default_rng([self.seed, 2, shake])
        costates = {name: sign * value for name, value in self.costates.items()}
        values, *rest = jax.tree.map(
            lambda column: column * (1 + bool(shake) * _TOLERANCE * random.normal(size=COUNT)),
            (self.values, self.x, self.u | (u or {}), costates),
        )
        for index, (label, tree) in enumerate(self.frozen.items()):
            keep, level = switches(index)
            values[keep] = np.full(COUNT, float(label != frozen))
            values[level] = self.evaluate(tree).value if label == frozen else np.zeros(COUNT)
        return jax.tree.map(np.asarray, _slopes(self.switched, values, self.t, *rest))

    @cached_property
    def readings(self) -> dict[tuple[int, str], Columns]:
        """The true rows, by the sign of the costates and by what is held constant."""
        keys = [(sign, label) for sign in (1, -1) for label in ("", *self.frozen)]
        return {key: self.slopes(*key).adjoints for key in keys}

    @cached_property
    def noise(self) -> Columns:
        """How far the true rows move with their inputs' last digits."""
        shaken = [self.slopes(shake=k).adjoints for k in (1, 2, 3)]
        true = self.readings[1, ""]
        return {x: np.sum([abs(s[x] - true[x]) for s in shaken], axis=0) for x in true}

    def adjoint(self, claim: Claim) -> dict[str, Any]:
        claimed, size = self.evaluate(claim.expression)
        true, noise = self.readings[1, ""][claim.name], self.noise[claim.name]
        usable = np.isfinite(true + noise) & self.defined

        def holds(row: int = 1, sign: int = 1, frozen: str = "") -> bool | None:
            expected = row * self.readings[sign, frozen][claim.name]
            slack = _TOLERANCE * (size + abs(expected)) + noise
            return verdict(close(claimed, expected, slack), usable)

        agrees, constant = holds(), {label: holds(frozen=label) for label in self.frozen}
        causes = [f"{label} treated as constant" for label in constant if constant[label]]
        for label in ("", *self.frozen):
            also = f", and {label} treated as constant" if label else ""
            causes += [
                CAUSES[c] + also for c, signs in _CONVENTIONS.items() if holds(*signs, label)
            ]
        if (usable & ~np.isfinite(claimed)).any():
            causes = [CAUSES["undefined"]]
        if agrees is None:
            causes = ["the model is undefined at nearly every point"]
        conventions = {name: holds(*signs) for name, signs in _CONVENTIONS.items()}
        return {
            "agrees": agrees,
            "cause": None if agrees else next(iter(causes), None),
            "error": largest_error(claimed, true, usable),
            "points": int(usable.sum()),
            "agrees_if": {**conventions, "constant": constant},
        }

    def control(self, claim: Claim) -> dict[str, Any]:
        """A law is right where Newton's method on dH/du, started from it, does not move."""
        name, here = claim.name, self.slopes()
        law, size = self.evaluate(unclipped(claim.expression, self.model.controls[name].bounds))
        law = np.broadcast_to(law, COUNT)
        usable = np.isfinite(here.first[name] + here.second[name]) & self.defined
        if usable.any() and not here.second[name][usable].any():
            return {"agrees": None, "cause": CAUSES["linear"]}
        elsewhere = self.slopes(u={name: self.u[name][::-1]}).second[name]
        if not np.allclose(elsewhere[usable], here.second[name][usable], rtol=1e-9, atol=0):
            # Unless H is quadratic, dH/du may well have no root at some points.
            found = usable & np.isfinite(self.slopes(u={name: law}).first[name])
            usable = found if found.sum() >= points.FEWEST else usable

        def root(sign: int, shake: int = 0) -> np.ndarray:
            there = self.slopes(sign, u={name: law}, shake=shake)
            return np.where(
                there.first[name] == 0, law, law - there.first[name] / there.second[name]
            )

        true = root(1)
        slack = _TOLERANCE * size + sum(abs(root(1, k) - true) for k in (1, 2, 3))
        agrees = verdict(close(law, true, slack), usable)
        negated = verdict(close(law, root(-1), slack), usable)
        cause = CAUSES["negated_cost"] if negated and not agrees else None
        return {
            "agrees": agrees,
            "cause": CAUSES["undefined"] if (usable & ~np.isfinite(law)).any() else cause,
            "error": largest_error(law, true, usable),
            "points": int(usable.sum()),
            "agrees_if": {"negated_cost": negated},
        }
