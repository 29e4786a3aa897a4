"""Compartmental epidemic models in JAX: write the model once, derive nothing by hand."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxepi import _runtime
from jaxepi.versions import __version__ as __version__

if TYPE_CHECKING:
    from jaxepi.analysis.bifurcation import Bifurcation as Bifurcation
    from jaxepi.analysis.bifurcation import bifurcation as bifurcation
    from jaxepi.analysis.elasticities import elasticities as elasticities
    from jaxepi.analysis.equilibria import disease_free_equilibrium as disease_free_equilibrium
    from jaxepi.analysis.equilibria import endemic_equilibria as endemic_equilibria
    from jaxepi.analysis.equilibria import endemic_state as endemic_state
    from jaxepi.analysis.reproduction import NextGeneration as NextGeneration
    from jaxepi.analysis.reproduction import (
        effective_reproduction_number as effective_reproduction_number,
    )
    from jaxepi.analysis.reproduction import next_generation as next_generation
    from jaxepi.analysis.reproduction import reproduction_number as reproduction_number
    from jaxepi.analysis.stability import Equilibrium as Equilibrium
    from jaxepi.analysis.theorems import Check as Check
    from jaxepi.analysis.theorems import check_lyapunov as check_lyapunov
    from jaxepi.analysis.theorems import check_theorems as check_theorems
    from jaxepi.control.gradient import Gradient as Gradient
    from jaxepi.control.hamiltonian import control_update as control_update
    from jaxepi.control.hamiltonian import costate_equations as costate_equations
    from jaxepi.control.hamiltonian import hamiltonian as hamiltonian
    from jaxepi.control.optimize import optimize as optimize
    from jaxepi.control.optimum import Optimum as Optimum
    from jaxepi.control.textbook import TextbookSweep as TextbookSweep
    from jaxepi.data.read import read_data as read_data
    from jaxepi.decision.economics import compare_strategies as compare_strategies
    from jaxepi.decision.robust import RobustOptimum as RobustOptimum
    from jaxepi.decision.robust import optimize_robust as optimize_robust
    from jaxepi.decision.trade_off import trade_off as trade_off
    from jaxepi.ensemble.chance import Chance as Chance
    from jaxepi.ensemble.runner import run_ensemble as run_ensemble
    from jaxepi.ensemble.sampling import grid as grid
    from jaxepi.ensemble.sampling import sample as sample
    from jaxepi.ensemble.sensitivity import prcc as prcc
    from jaxepi.ensemble.sensitivity import sobol_indices as sobol_indices
    from jaxepi.ensemble.storage import load_ensemble as load_ensemble
    from jaxepi.ensemble.storage import save_ensemble as save_ensemble
    from jaxepi.ensemble.summaries import Summaries as Summaries
    from jaxepi.errors import ModelError as ModelError
    from jaxepi.errors import SolveError as SolveError
    from jaxepi.fitting.bayes import fit_bayes as fit_bayes
    from jaxepi.fitting.fit import fit as fit
    from jaxepi.fitting.result import Fit as Fit
    from jaxepi.integrate.policy import Policy as Policy
    from jaxepi.integrate.rodas import Rodas5P as Rodas5P
    from jaxepi.integrate.simulate import simulate as simulate
    from jaxepi.integrate.status import Status as Status
    from jaxepi.integrate.term import term as term
    from jaxepi.integrate.trajectory import Trajectory as Trajectory
    from jaxepi.model.base import Model as Model
    from jaxepi.model.constraint import Constraint as Constraint
    from jaxepi.model.event import Event as Event
    from jaxepi.model.spec import Control as Control
    from jaxepi.model.spec import Strategy as Strategy
    from jaxepi.modelfile.load import load as load
    from jaxepi.stochastic.branching import outbreak_probability as outbreak_probability
    from jaxepi.stochastic.outcomes import stochastic_outcomes as stochastic_outcomes
    from jaxepi.stochastic.simulate import simulate_stochastic as simulate_stochastic
    from jaxepi.symbolic.audit import audit as audit
    from jaxepi.symbolic.derivation import Derivation as Derivation
    from jaxepi.symbolic.derivation import derive as derive
    from jaxepi.symbolic.result import Audit as Audit

# Names load on first use, so that the command line can answer without importing JAX.
_EXPORTS = {
    "errors": ["ModelError", "SolveError"],
    "model.base": ["Model"],
    "modelfile.load": ["load"],
    "model.spec": ["Control", "Strategy"],
    "integrate.policy": ["Policy"],
    "integrate.simulate": ["simulate"],
    "integrate.rodas": ["Rodas5P"],
    "integrate.term": ["term"],
    "integrate.status": ["Status"],
    "integrate.trajectory": ["Trajectory"],
    "control.gradient": ["Gradient"],
    "control.hamiltonian": ["control_update", "costate_equations", "hamiltonian"],
    "control.optimize": ["optimize"],
    "control.optimum": ["Optimum"],
    "control.textbook": ["TextbookSweep"],
    "analysis.reproduction": [
        "NextGeneration",
        "effective_reproduction_number",
        "next_generation",
        "reproduction_number",
    ],
    "analysis.elasticities": ["elasticities"],
    "analysis.equilibria": ["disease_free_equilibrium", "endemic_equilibria", "endemic_state"],
    "analysis.stability": ["Equilibrium"],
    "analysis.bifurcation": ["Bifurcation", "bifurcation"],
    "analysis.theorems": ["Check", "check_lyapunov", "check_theorems"],
    "ensemble.sampling": ["grid", "sample"],
    "ensemble.summaries": ["Summaries"],
    "ensemble.runner": ["run_ensemble"],
    "ensemble.storage": ["load_ensemble", "save_ensemble"],
    "ensemble.sensitivity": ["prcc", "sobol_indices"],
    "symbolic.audit": ["audit"],
    "symbolic.derivation": ["Derivation", "derive"],
    "symbolic.result": ["Audit"],
    "model.constraint": ["Constraint"],
    "model.event": ["Event"],
    "ensemble.chance": ["Chance"],
    "stochastic.simulate": ["simulate_stochastic"],
    "stochastic.outcomes": ["stochastic_outcomes"],
    "stochastic.branching": ["outbreak_probability"],
    "data.read": ["read_data"],
    "decision.robust": ["RobustOptimum", "optimize_robust"],
    "decision.economics": ["compare_strategies"],
    "decision.trade_off": ["trade_off"],
    "fitting.fit": ["fit"],
    "fitting.bayes": ["fit_bayes"],
    "fitting.result": ["Fit"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

_runtime.configure()


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxepi.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    value = getattr(importlib.import_module(f"jaxepi.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
