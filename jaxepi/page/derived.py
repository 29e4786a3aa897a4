"""The sections that SymPy derives: R0, and the optimality system."""

from jaxepi.page.analysis import require_infection
from jaxepi.page.optimization import require_problem
from jaxepi.page.section import Context, Part, mathematics
from jaxepi.symbolic import manuscript


def threshold(context: Context) -> Part:
    require_infection(context.spec.structure)
    found = context.derivation
    *workings, last = manuscript.threshold(found)
    return Part(mathematics([last, *workings], manuscript.symbol_names(found)))


def optimality(context: Context) -> Part:
    require_problem(context.spec.structure)
    found = context.derivation
    return Part(mathematics(manuscript.optimality(found), manuscript.symbol_names(found)))
