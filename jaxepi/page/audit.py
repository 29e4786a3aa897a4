"""The section that checks a manuscript's printed formulas."""

from dataclasses import replace

from jaxepi.display.markup import Html, badge, note, table, tag
from jaxepi.notation.mathml import Printer
from jaxepi.page.section import Context, Fact, Part, Unsupported, require_numbers
from jaxepi.symbolic.audit import audit
from jaxepi.symbolic.derivation import Derivation
from jaxepi.symbolic.finding import Finding
from jaxepi.symbolic.manuscript import symbol_names
from jaxepi.symbolic.verdicts import claims_table, corrections, summary, title
from jaxepi.tables.audit import results

_TONES = {True: "good", False: "bad", None: "plain"}


def build(context: Context) -> Part:
    claims = context.spec.structure.claims
    if not (claims.rows or claims.skipped):
        raise Unsupported("It needs [claims]: the formulas that a manuscript prints.")
    require_numbers(context)
    found = audit(context.model, progress=context.progress)
    usual = claims_table(found.findings)
    column = usual.header.index("verdict")
    rows = [
        [*row[:column], badge(f.verdict, _TONES[f.agrees]), *row[column + 1 :]]
        for row, f in zip(usual.rows, found.findings, strict=True)
    ]
    wrong = [f for f in found.findings if f.agrees is False]
    printer = Printer([*symbol_names(found.derivation), "R0"])  # a claim may use R0
    explained = [
        _correction(printer, found.derivation, f) for f in wrong if f.correct is not None or f.note
    ]
    body = [
        tag(
            "p",
            "The file's claims are compared with automatic differentiation. ",
            summary(found.findings),
        ),
        table(replace(usual, rows=rows), "Every claim"),
        map(note, found.notes),
        [tag("h3", "Corrections"), explained] if explained else None,
    ]
    judged = sum(f.agrees is not None for f in found.findings)
    facts = [Fact("Audit", f"{len(wrong)} of {judged}", "printed claims differ")] if judged else []
    return Part(body, facts, results(found))


def _correction(printer: Printer, derivation: Derivation, finding: Finding) -> Html:
    return tag(
        "div.finding",
        tag("h4", f"{title(finding)} {finding.source}"),
        tag("p", "Printed: ", tag("code", finding.printed)),
        printer.equations(corrections(derivation, finding)),
        note(f"Likely cause: {finding.cause}.") if finding.cause else None,
        note(finding.note) if finding.note else None,
    )
