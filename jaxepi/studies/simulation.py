"""A run with every control held."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from jaxepi.errors import SolveError
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.file_model import from_spec
from jaxepi.model.spec import Spec


@dataclass(frozen=True)
class Simulation:
    """After a `failure`, the path goes as far as the solver got."""

    spec: Spec
    path: Trajectory
    failure: str | None = None


def study(spec: Spec, until: float, points: int, **options: Any) -> Simulation:
    """`options` are those of `simulate`."""
    times = np.linspace(0.0, until, points)
    try:
        return Simulation(spec, simulate(from_spec(spec), times=times, **options))
    except SolveError as error:
        return Simulation(spec, cast(Trajectory, error.result), str(error))
