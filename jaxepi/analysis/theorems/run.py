"""The public checks: which region each theorem is tested in, and what had to be assumed."""

from collections.abc import Mapping
from dataclasses import replace

from jaxtyping import ArrayLike

from jaxepi.analysis.system import on_host
from jaxepi.analysis.theorems.attraction import disease_free_attracts
from jaxepi.analysis.theorems.castillo_chavez import castillo_chavez
from jaxepi.analysis.theorems.check import Check, inapplicable
from jaxepi.analysis.theorems.convexity import convexity
from jaxepi.analysis.theorems.invariance import invariant_region, positivity
from jaxepi.analysis.theorems.lyapunov import Function, lyapunov
from jaxepi.analysis.theorems.region import Margins, Region, own_region, usual_regions
from jaxepi.analysis.theorems.setting import Setting, prepare
from jaxepi.errors import ModelError
from jaxepi.model.base import Model


def _holds(check: Check) -> bool:
    return check.applicable and check.counterexample is None


def _choose_region(setting: Setting, own: Margins | None) -> tuple[Region | None, Check]:
    regions = usual_regions(setting) if own is None else [own_region(setting, own)]
    tried = [(region, invariant_region(setting, region)) for region in regions]
    tried.sort(key=lambda pair: not _holds(pair[1]))
    if tried and (own is not None or setting.free is not None or _holds(tried[0][1])):
        return tried[0]
    reason = "no disease-free population suggests a bound, so pass `region`"
    return None, inapplicable("invariant_region", reason)


def _noting(check: Check, note: str, applies: bool) -> Check:
    return (
        replace(check, message=f"{check.message} {note}") if applies & check.applicable else check
    )


@on_host
def check_theorems(
    model: Model, *, points: int = 4096, seed: int = 0, region: Margins | None = None
) -> dict[str, Check]:
    """Search for a counterexample to each of the theorems that papers usually state.

    The keys are positivity, invariant_region, disease_free_attracts, castillo_chavez, lyapunov and
    convexity. A check that does not apply says why.

    Args:
        model: any model.
        points: the most points that each check tries.
        seed: the same seed gives the same points.
        region: a JAX function of the state that returns margins, all non-negative inside. By
            default, each population is at most its disease-free size.
    """
    setting = prepare(model, points, seed)
    chosen, invariance = _choose_region(setting, region)
    own = None if region is None else chosen
    trapping = chosen if _holds(invariance) else own
    frozen = "".join(setting.system.timing.notes)
    second = _noting(
        castillo_chavez(setting, chosen),
        "The theorem also needs an invariant region, which this is not.",
        invariance.counterexample is not None,
    )
    checks = [
        positivity(setting, own),
        invariance,
        _noting(disease_free_attracts(setting, own), frozen, bool(frozen)),
        _noting(second, frozen, bool(frozen)),
        _noting(lyapunov(setting, trapping), frozen, bool(frozen)),
        convexity(setting, own),
    ]
    return {check.name: check for check in checks}


@on_host
def check_lyapunov(
    model: Model,
    function: Function | None = None,
    *,
    equilibrium: Mapping[str, ArrayLike] | None = None,
    points: int = 4096,
    seed: int = 0,
) -> Check:
    """Search for a positive state at which a Lyapunov function increases.

    Args:
        model: any model.
        function: `function(x, equilibrium)`, in JAX, of two states by name. By default, the
            Goh-Volterra sum of c (x - x* - x* log(x / x*)), with automatic weights c.
        equilibrium: a state by name. By default an endemic one, stable if possible, or else the
            disease-free state.
        points: the most points to try.
        seed: the same seed gives the same points.
    """
    if function is not None and not callable(function):
        raise ModelError("`function` must be a function of the state and the equilibrium.")
    if equilibrium is not None and not isinstance(equilibrium, Mapping):
        raise ModelError(
            "`equilibrium` must be a state by name, such as an Equilibrium's `.state`."
        )
    setting = prepare(model, points, seed)
    region, invariance = _choose_region(setting, None)
    check = lyapunov(setting, region if _holds(invariance) else None, function, equilibrium)
    frozen = "".join(setting.system.timing.notes)
    return _noting(check, frozen, bool(frozen))
