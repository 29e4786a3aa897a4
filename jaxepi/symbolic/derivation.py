"""`derive`: a file model in symbols, to compute with and to print."""

import sympy
from sympy import Basic, Symbol

from jaxepi.display.markup import tag
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.table import Table
from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.validate import check_model
from jaxepi.notation.mathml import Printer, stylesheet
from jaxepi.notation.plain import plain
from jaxepi.symbolic import manuscript
from jaxepi.symbolic.arrangement import Arrangement, is_ordinary
from jaxepi.symbolic.system import System
from jaxepi.text.suggest import excerpt


def derive(model: Model, *, seconds: float = 5.0) -> "Derivation":
    """The equations, optimality system and R0 of a file model, in symbols.

    Args:
        model: a model from `load`.
        seconds: the processor time that each part may spend on simplifying or solving. After that
            it is left unsimplified, or is None.
    """
    return Derivation(require_file(model, "derive"), seconds)


def require_file(model: Model, function: str) -> FileModel:
    check_model(model)
    if not isinstance(model, FileModel):
        raise ModelError(f"`{function}` needs a model from a file; {model.name} is Python code.")
    if model.axes:
        raise ModelError(f"`{function}` works on single numbers, and {model.name} has [strata].")
    return model


class Derivation(Summarised, System):
    """A model in SymPy. Each part is worked out when it is first used.

    Definitions stay as symbols, and are differentiated by the chain rule; `expand` replaces them.

    Attributes:
        symbols: for each of the model's names.
        time: the symbol for time.
        costates: symbols by compartment, named as in the model's claims or else `lambda_S`.
        definitions: expressions by name.
        equations: the rate of each compartment.
        running_cost: zero if the file has none.
        terminal_cost: likewise.
    """

    def latex(self, expression: Basic | None = None) -> str:
        """One expression, or by default the whole derivation. It needs only `amsmath`."""
        if expression is None:
            return manuscript.body(self)
        shown, expression = manuscript.notation(self), sympy.sympify(expression, strict=True)
        if is_ordinary(expression):
            return shown(Arrangement(self)(expression))
        return sympy.latex(
            expression, symbol_names={s: shown.name(s.name) for s in expression.atoms(Symbol)}
        )

    def _summary(self) -> Summary:
        rows = [row for section in manuscript.statement(self.model) for row in section.equations]
        lines = [[f"{plain(left)} = {excerpt(plain(right), 200)}"] for left, right in rows]
        return Summary(f"Derivation of {self.model.name}", tables=[Table(["equations"], lines)])

    def _html(self) -> str:
        printer = Printer(manuscript.symbol_names(self))
        body = (
            [tag("h4", title), printer.equations(rows), tag("p", remark)]
            for title, rows, remark in manuscript.sections(self)
        )
        return Summary(f"Derivation of {self.model.name}").html(tag("style", stylesheet()), body)
