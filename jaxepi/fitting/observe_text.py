"""What a column of data observes, as written by the user. There is no JAX here."""

import re
from collections.abc import Collection

from jaxepi.errors import ModelError
from jaxepi.expressions.parser import parse
from jaxepi.expressions.shapes import Shaped, shaped
from jaxepi.model.spec import Structure

KINDS = ("prevalence", "cumulative", "incidence")
_WRAPPED = re.compile(rf"\s*({'|'.join(KINDS)})\s*\((.*)\)\s*", re.DOTALL)


def parse_observation(
    column: str, text: str, names: Collection[str], structure: Structure | None
) -> tuple[str, Shaped]:
    """The kind and the expression of `I`, `cumulative(rate)` or `incidence(rate)`."""
    wrapped = _WRAPPED.fullmatch(text)
    kind, inner = wrapped.groups() if wrapped else ("prevalence", text)
    try:
        if structure is None:
            return kind, Shaped(parse(inner, names))
        tree = parse(inner, {*names, *dict(structure.definitions)}, structure.strata)
        return kind, shaped(tree, dict(structure.axes), structure.strata)
    except ValueError as error:
        hint = ""
        if re.search(r"(cumulative|incidence)\s*\(", text):
            hint = " cumulative(...) and incidence(...) must enclose the whole expression."
        raise ModelError(f"In the observation of '{column}': {error}{hint}") from None
