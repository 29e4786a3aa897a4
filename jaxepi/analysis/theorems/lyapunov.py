"""The sign of a Lyapunov function's derivative along trajectories."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.analysis.equilibria import disease_free_equilibrium, endemic_equilibria
from jaxepi.analysis.theorems.check import Check, inapplicable, judge
from jaxepi.analysis.theorems.evaluate import ROUNDING, by_name, evaluate, in_chunks
from jaxepi.analysis.theorems.region import Region, states_in
from jaxepi.analysis.theorems.setting import Setting
from jaxepi.errors import ModelError, SolveError
from jaxepi.model.layout import Values
from jaxepi.text.suggest import suggest

Function = Callable[[Values, Values], ArrayLike]
_NAME = "lyapunov"


def _flatten(setting: Setting, state: Mapping[str, ArrayLike]) -> np.ndarray:
    layout = setting.layout
    for name in state:
        if name not in layout.names:
            raise ModelError(f"{name!r} is not a compartment." + suggest(name, layout.names))
    x = np.asarray(layout.flatten({**dict.fromkeys(layout.names, np.nan), **state}, np))
    if (bad := setting.active & ~(np.isfinite(x) & (x >= 0))).any():
        raise ModelError(f"`equilibrium` needs a level >= 0 for {layout.labels[bad.argmax()]}.")
    return np.where(np.isnan(x), setting.start, x)


def _moving(setting: Setting, x: np.ndarray) -> list[str]:
    at = evaluate(setting.system, x[None])
    still = (np.abs(at.rates) <= ROUNDING**0.5 * at.turnover)[0]
    return np.array(setting.layout.labels)[setting.active & ~still].tolist()


def _weights(setting: Setting, rest: np.ndarray) -> list[np.ndarray]:
    """Goh-Volterra weights to try. The first are those of Shuai and van den Driessche (2013),
    under which the terms linear in the infected cancel."""
    sick, equal = setting.infected, setting.active.astype(float)
    slopes = setting.system.jacobian(rest)[np.ix_(sick, sick)]
    nudged = np.where(rest > 0, rest, 1e-6 * rest.max())
    exposure = np.maximum(setting.system.jacobian(nudged)[sick], 0)
    if not (sick.any() and np.isfinite(slopes).all() and np.isfinite(exposure).all()):
        return [equal]
    z, gains = rest[sick], np.maximum(slopes, 0) * (1 - np.eye(len(slopes)))
    losses = np.where(z > 0, gains @ z / nudged[sick], -np.diag(slopes))
    values, vectors = np.linalg.eig((gains - np.diag(losses)).T)
    worth = np.abs(vectors[:, values.real.argmax()])
    worth = np.where(worth > 1e-14, worth / worth.max(), 0.0)
    # A susceptible weighs as much as the infected that it becomes.
    balanced = worth @ exposure / np.where(exposure.any(0), exposure.sum(0), 1.0)
    balanced[sick] = worth
    # Only under a conservation law can the infected alone pin the state down.
    return [balanced, equal] + [balanced * sick] * bool(len(setting.laws) and z.any())


def _own_gradient(
    setting: Setting, function: Function, rest: np.ndarray, x: np.ndarray
) -> list[np.ndarray]:
    unflatten = setting.layout.unflatten

    def value(x: Array) -> Array:
        result = jnp.asarray(function(unflatten(x), unflatten(jnp.asarray(rest))), float)
        if result.shape:
            raise ModelError(f"`function` must return one number, not shape {result.shape}.")
        return result

    def one(x: Array) -> tuple[Array, Array]:
        slope = jnp.where(jnp.isnan(value(x)), jnp.nan, jax.grad(value)(x))
        return slope, jnp.abs(jax.hessian(value)(x)) @ x

    return in_chunks(jax.jit(jax.vmap(one)), x)


def lyapunov(
    setting: Setting,
    region: Region | None,
    function: Function | None = None,
    equilibrium: Mapping[str, ArrayLike] | None = None,
) -> Check:
    if equilibrium is not None:
        rest, which = _flatten(setting, equilibrium), "given"
        if moving := _moving(setting, rest):
            raise ModelError(
                f"`equilibrium` is not one: the rate of {moving[0]} is not zero there."
            )
    elif not setting.infected.any():
        return inapplicable(_NAME, "the model lists no `infected`, and no `equilibrium` is given")
    else:
        try:
            endemic = endemic_equilibria(setting.model)
        except SolveError as error:
            return inapplicable(_NAME, str(error))
        states = [_flatten(setting, e.state) for e in sorted(endemic, key=lambda e: not e.stable)]
        if states := [state for state in states if not _moving(setting, state)]:
            rest, which = states[0], "endemic"
        elif setting.free is not None:
            if function is None and not disease_free_equilibrium(setting.model).stable:
                return inapplicable(_NAME, "the only equilibrium, without disease, is unstable")
            rest, which = setting.free, "disease-free"
        else:
            return inapplicable(_NAME, "no endemic or disease-free equilibrium was found")
    x = states_in(setting, region, rest, rest, faces=False)
    if not len(x):
        return inapplicable(_NAME, "no state was found in the region")
    at, layout = evaluate(setting.system, x), setting.layout
    kind = "The Goh-Volterra function" if function is None else "The function"
    claim = f"{kind} about the {which} equilibrium never increases"
    claim += f" in {region.words}" if region else ""

    def test(slope: np.ndarray, bend: np.ndarray, **extra: object) -> Check:
        change = (slope * at.rates).sum(1, keepdims=True)
        size = (np.abs(slope) * at.turnover + bend * np.abs(at.rates)).sum(1, keepdims=True)

        def witness(k: int, _: int) -> tuple[str, dict[str, Any]]:
            value = float(change[k, 0])
            found = dict(
                state=by_name(layout, x[k]), equilibrium=by_name(layout, rest), value=value
            )
            return f"its derivative is {value:.3g}", found | extra

        return judge(_NAME, claim, change, ROUNDING * size, np.all(x > 0, axis=1), witness)

    if function is not None:
        return test(*_own_gradient(setting, function, rest, x))
    checks = [
        test(c * (1 - rest / x), c * rest / x, weights=by_name(layout, c))
        for c in _weights(setting, rest)
    ]
    return min(checks, key=lambda check: check.counterexample is not None)
