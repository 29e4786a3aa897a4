"""The page around the sections: heading, summary and contents."""

from collections.abc import Mapping, Sequence
from importlib.resources import files

from jaxepi.display.markup import Content, Html, badge, note, tag
from jaxepi.model.overview import assumed_names
from jaxepi.model.spec import Spec
from jaxepi.notation.mathml import stylesheet
from jaxepi.page.section import Context, Part, Section

# Even if markup did slip through, the browser would run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; form-action 'none'"


def document(context: Context, parts: Mapping[Section, Part], warnings: Sequence[str] = ()) -> str:
    """The whole page. `warnings` are those that belong to no section."""
    structure = context.spec.structure
    title = structure.title or structure.name
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag(
            "style", Html(files(__package__).joinpath("page.css").read_text("utf-8")), stylesheet()
        ),
    )
    header = tag(
        "header",
        tag("p.kicker", f"jaxepi report · {structure.name}"),
        tag("h1", title),
        tag("p.lead", _size(context.spec)),
        _summary(context, parts),
        map(_warning, warnings),
        tag("nav", (_link(section, part) for section, part in parts.items())),
    )
    main = tag("main", (_section(section, part) for section, part in parts.items()))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', header, main), lang='en')}\n"


def _size(spec: Spec) -> str:
    counts = {
        "compartment": len(spec.structure.compartments),
        "parameter": len(spec.parameters),
        "control": len(spec.held),
    }
    return ", ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n) + "."


def _summary(context: Context, parts: Mapping[Section, Part]) -> Content:
    cards = (
        tag("a.fact", tag("span", label), tag("b", value), tag("small", detail), href=f"#{s.key}")
        for s, part in parts.items()
        for label, value, detail in part.facts
    )
    failed = ", ".join(section.title for section, part in parts.items() if part.failures)
    assumed = ", ".join(assumed_names(context.spec))
    changed = ", ".join(f"{name} = {value}" for name, value in context.overrides.items())
    return [
        tag("div.facts", cards),
        tag("p.failed", f"This report is incomplete. Failed: {failed}.") if failed else None,
        note(f"These results rest on assumed values of {assumed}.") if assumed else None,
        note(f"Changed from the file: {changed}.") if changed else None,
    ]


def _warning(message: str) -> Html:
    return tag("p.warning", f"Warning: {message}")


def _link(section: Section, part: Part) -> Html:
    return tag(f"a.is-{part.status}", section.title, href=f"#{section.key}")


def _section(section: Section, part: Part) -> Html:
    return tag(
        f"section.is-{part.status}",
        tag("h2", section.title, [" ", badge("failed", "bad")] if part.failures else None),
        note(f"Omitted. {part.omitted}") if part.omitted else None,
        (tag("p.failed", message) for message in part.failures),
        map(_warning, part.warnings),
        part.body,
        id=section.key,
    )
