"""Sections and tables as LaTeX, and a document around them. They need no package but amsmath."""

from collections.abc import Sequence

from jaxepi.notation.formula import Section
from jaxepi.notation.latex_lines import aligned
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.latex_text import escape

_ROWS = 30  # of a table, which cannot break across pages


def typeset(section: Section, notation: Notation) -> str:
    equations = aligned(section.equations, notation) if section.equations else ""
    lines = [rf"\subsection*{{{escape(section.title)}}}", equations, escape(section.remark)]
    return "\n".join(filter(None, lines))


def tabular(header: Sequence[str], rows: Sequence[Sequence[str]], columns: str) -> str:
    """The cells are LaTeX already."""

    def lines(listed: Sequence[Sequence[str]]) -> str:
        return "".join(f"{' & '.join(row)} \\\\\n" for row in listed) + "\\hline\n"

    return "\n\n".join(
        f"\\begin{{tabular}}{{{columns}}}\n\\hline\n"
        f"{lines([header])}{lines(rows[start : start + _ROWS])}\\end{{tabular}}"
        for start in range(0, len(rows), _ROWS)
    )


def document(title: str, content: str) -> str:
    return (
        "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n\\usepackage{amsmath}\n"
        "\\allowdisplaybreaks\n\\setcounter{MaxMatrixCols}{100}\n\\raggedright\n\\begin{document}\n"
        f"\\section*{{{escape(title)}}}\n\n{content}\n\\end{{document}}\n"
    )
