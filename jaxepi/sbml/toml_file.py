"""An SBML file as the text of a model file, which is how the rest of jaxepi reads it."""

import html
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Expression, Number, names_in
from jaxepi.sbml.algebra import number, text
from jaxepi.sbml.amounts import follow_amounts
from jaxepi.sbml.document import libsbml, read_document
from jaxepi.sbml.events import Event, events_of
from jaxepi.sbml.flows import flows_of, volumes_of
from jaxepi.sbml.quantities import Quantities
from jaxepi.text import toml

_LONGEST_NOTES, _LONGEST_DESCRIPTION = 3000, 160


def written(data: bytes) -> str:
    document = read_document(data)
    try:
        return "\n".join(_lines(document.getModel())) + "\n"
    except RecursionError:
        raise ModelError(
            "its rules or functions depend on each other in a cycle, or too deeply."
        ) from None


def _notes(element: Any, most: int) -> str:
    marked = element.getNotesString() if element.isSetNotes() else ""
    words = html.unescape(re.sub(r"<[^>]*>", " ", marked))
    return textwrap.shorten(words[: 20 * most], most, placeholder=" ...")


def _remark(element: Any) -> str:
    """Its name, if that says more than its id, and its notes."""
    if element is None:
        return ""
    name = element.getName()
    is_new = re.sub(r"[\W_]+", "", name) not in re.sub(r"[\W_]+", "", element.getId())
    words = ": ".join(filter(None, [name * is_new, _notes(element, _LONGEST_DESCRIPTION)]))
    return f"  {toml.comment(words)}" if words else ""


def _is_source(term: Any) -> bool:
    """Whether an annotation names the model itself or its paper, and not its biology."""
    describes = term.getBiologicalQualifierType() == libsbml.BQB_IS_DESCRIBED_BY
    return describes or term.getQualifierType() == libsbml.MODEL_QUALIFIER


def _credit(model: Any) -> Iterator[str]:
    history = model.getModelHistory()
    people = map(history.getCreator, range(history.getNumCreators())) if history else ()
    names = ", ".join(f"{each.getGivenName()} {each.getFamilyName()}".strip() for each in people)
    source = f"Translated from the SBML model {model.getId()}" + f", encoded by {names}" * bool(
        names
    )
    for paragraph in filter(None, [f"{source}.", _notes(model, _LONGEST_NOTES)]):
        yield from map(toml.comment, textwrap.wrap(paragraph, 98))
    terms = filter(_is_source, map(model.getCVTerm, range(model.getNumCVTerms())))
    links = (term.getResourceURI(k) for term in terms for k in range(term.getNumResources()))
    yield from (toml.comment(f"See {link}") for link in dict.fromkeys(links))


def _value(value: Expression | float) -> str:
    value = value.value if isinstance(value, Number) else value
    written = number(value) if isinstance(value, float) else text(value)
    return written if isinstance(value, float) and "/" not in written else toml.string(written)


def _event_line(event: Event) -> str:
    if not event.timing:
        return toml.comment(f"{event.name} is left out: by SBML's rules it never fires.")
    keys = {key: ", ".join(map(_value, part)) for key, part in event.timing.items()}
    keys |= {"at": f"[{keys['at']}]"} if len(event.timing.get("at", ())) > 1 else {}
    values = ", ".join(f"{toml.key(k)} = {_value(value)}" for k, value in event.settings.items())
    timing = ", ".join(f"{key} = {value}" for key, value in keys.items())
    return f"{toml.key(event.name)} = {{ {timing}, set = {{ {values} }} }}{_remark(event.origin)}"


def _lines(model: Any) -> Iterator[str]:
    follow_amounts(model)
    known = Quantities(model)
    if not known.states:
        raise ModelError("nothing in it changes continuously: it has no reaction or rate rule.")
    flows, events = flows_of(known), list(events_of(known))
    initial = known.initial()
    volumes = volumes_of(known)
    trees = [*initial.values(), *volumes.values(), *(e for flow in flows for e in flow.expressions)]
    trees += [tree for event in events for part in event.timing.values() for tree in part]
    trees += [tree for event in events for tree in event.settings.values()]
    parameters, definitions = known.constants({name for tree in trees for name in names_in(tree)})

    yield from _credit(model)
    if ruled := ", ".join(known.rate_rules()):
        yield toml.comment(
            f"Under chance: rate rules are drawn as flows of individuals, though SBML keeps them "
            f"deterministic: {ruled}."
        )
    yield "format = 1"
    yield f"title = {toml.string(' '.join((model.getName() or model.getId()).split()))}"
    yield "# infected = []  # list the infected compartments here, for R0"
    if others := [name for name in known.species if name not in known.states]:
        yield f"outputs = [{', '.join(map(toml.string, others))}]"
    yield "flows = ["
    yield from (f"  {toml.string(str(flow))},{_remark(flow.origin)}" for flow in flows)
    yield from [f'  "-> {known.states[0]}: 0",'] * (not flows)
    yield "]"
    tables: dict[str, Any] = {
        "initial": initial,
        "volumes": volumes,
        "parameters": parameters,
        "definitions": definitions,
    }
    for title, values in tables.items():
        yield from ["", f"[{title}]"] * bool(values)
        for name, value in values.items():
            remark = "" if values is volumes else _remark(known.elements.get(name))
            yield f"{toml.key(name)} = {_value(value)}{remark}"
    yield from ["", "[events]"] * bool(events)
    yield from map(_event_line, events)
