"""What every check needs to know about a model."""

from dataclasses import dataclass

import numpy as np

from jaxepi.analysis.disease_free import host_disease_free, missing_message
from jaxepi.analysis.flat import check_infected
from jaxepi.analysis.reduction import reduce
from jaxepi.analysis.system import HostSystem, check_small
from jaxepi.analysis.theorems.evaluate import ROUNDING, evaluate
from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.layout import Layout
from jaxepi.model.validate import check_count, check_model, is_traced


@dataclass(frozen=True)
class Setting:
    system: HostSystem
    model: Model
    points: int
    seed: int
    layout: Layout
    start: np.ndarray
    infected: np.ndarray
    active: np.ndarray  # a mask: something depends on these
    laws: np.ndarray  # rows over all compartments
    free: np.ndarray | None  # the disease-free state
    why_not_free: str

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @property
    def centre(self) -> np.ndarray:
        return self.start if self.free is None else np.maximum(self.start, self.free)


def _disease_free(system: HostSystem) -> tuple[np.ndarray | None, str]:
    model = system.model
    try:
        check_infected(model)
        found = host_disease_free(system)
    except ModelError as error:
        return None, str(error)
    if not found.found:
        return None, missing_message(system, found)
    free = np.where(found.settled, found.x, system.start)
    at = evaluate(system, free[None])
    if not (np.abs(at.rates) <= ROUNDING * at.turnover)[0, system.sick].all():
        return None, f"{model.name} has no disease-free state, as the infected do not stay at zero"
    return free, ""


def prepare(model: Model, points: int, seed: int) -> Setting:
    check_model(model)
    if is_traced(model):
        raise ModelError("Theorem checks look at values: they do not run under jit, vmap or grad.")
    check_count("points", points, 1_000_000, 16)
    check_count("seed", seed, 2**63 - 1, 0)
    check_small(model, "theorem checks")
    system = HostSystem(model)
    start, reduction = system.start, reduce(system)
    laws = np.zeros((len(reduction.laws), len(start)))
    laws[:, reduction.active] = reduction.laws
    active = np.isin(np.arange(len(start)), reduction.active)
    layout, infected = system.layout, system.sick
    free, reason = _disease_free(system)
    return Setting(system, model, points, seed, layout, start, infected, active, laws, free, reason)
