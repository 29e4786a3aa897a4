"""The relative change in an output for a relative change in each parameter."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxepi.analysis.adjoint import host_gradient
from jaxepi.analysis.flat import check_infected
from jaxepi.analysis.reproduction import announced_threshold, reproduction_number
from jaxepi.errors import SolveError
from jaxepi.model.base import Model, as_float
from jaxepi.model.validate import check_model, is_traced, value_of
from jaxepi.tracing.flow import tracing, xp


def elasticities(
    model: Model,
    output: Callable[[Model], Any] = reproduction_number,
    *,
    names: Iterable[str] | None = None,
) -> Any:
    """(p / y) dy/dp for each parameter p, by autodiff. It is NaN where y is zero.

    Args:
        model: the model.
        output: any differentiable function of the model, such as `endemic_state` or
            `lambda m: simulate(m).peak("I")`. If it returns a dictionary, so does this, with the
            elasticities of each entry.
        names: parameters, initial values or held controls; by default every parameter.
    """
    check_model(model)
    values = {
        name: value_of(model, name) for name in (model.parameters if names is None else names)
    }
    if output is reproduction_number and not tracing():
        check_infected(model)
        system, found = announced_threshold(model)
        level, slopes = found.value, host_gradient(system, found, values)
    else:
        # Evaluated plainly first, so that a failure is raised with its cause.
        level = output(model)
        slopes = jax.jacrev(lambda values: output(model.replace(values)))(values)

    @np.errstate(all="ignore")
    def scale(y: jax.Array, slope: dict[str, jax.Array]) -> dict[str, jax.Array]:
        found = {}
        for name, value in values.items():
            divisor = xp.asarray(y).reshape(np.shape(y) + (1,) * value.ndim)
            value = xp.asarray(value)
            change = xp.where(value == 0, 0.0, value * xp.asarray(slope[name]))
            if not is_traced(change) and not xp.all(xp.isfinite(change) | (divisor == 0)):
                raise SolveError(f"The output has no finite derivative in {name}.")
            found[name] = as_float(xp.where(divisor == 0, np.nan, change / divisor) + 0.0)
        return found

    return jax.tree.map(scale, level, slopes) if values else jax.tree.map(lambda _: {}, level)
