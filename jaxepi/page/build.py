"""The sections of the page, in order. One that fails does not stop the rest."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace

from jaxepi.errors import ModelError, SolveError
from jaxepi.page import (
    analysis,
    audit,
    chance,
    derived,
    ensemble,
    model,
    optimization,
    policies,
    provenance,
    simulation,
)
from jaxepi.page.section import Context, Part, Section, Unsupported

SECTIONS = [
    Section("flows", "Flow diagram", model.flows),
    Section("equations", "Equations", model.equations),
    Section("parameters", "Parameters", model.parameters),
    Section("simulation", "Simulation", simulation.build),
    Section("analysis", "Analysis", analysis.build),
    Section("threshold", "R0 in symbols", derived.threshold),
    Section("strategies", "Strategies", optimization.build),
    Section("comparison", "Cost-effectiveness", policies.comparison),
    Section("trade_off", "Trade-off", policies.curve),
    Section("optimality", "Optimality system", derived.optimality),
    Section("chance", "Chance", chance.build),
    Section("ensemble", "Ensemble", ensemble.build),
    Section("audit", "Audit", audit.build),
    Section("source", "Source and versions", provenance.build),
]


def build_parts(context: Context, warned: Sequence[str] = ()) -> dict[Section, Part]:
    """`warned` is the caller's growing list of warnings. Each section shows those that it added."""
    parts = {}
    for number, section in enumerate(SECTIONS, 1):
        context.progress(f"{section.title} ({number} of {len(SECTIONS)}) ...")
        before = len(warned)
        part = _attempt(section, context)
        for message in part.warnings:
            warnings.warn(message, stacklevel=2)
        parts[section] = replace(part, warnings=warned[before:])
    return parts


def _attempt(section: Section, context: Context) -> Part:
    try:
        return section.build(context)
    except Unsupported as lack:
        return Part(omitted=str(lack))
    except (ModelError, SolveError) as error:
        return Part(failures=[str(error)])
    except Exception as error:
        if os.environ.get("JAXEPI_TRACEBACK"):
            raise
        cause = str(error).strip().partition("\n")[0]
        return Part(failures=[f"unexpected {type(error).__name__}: {cause}"])
