"""An SBML file as libSBML's model, once it is known to be plain data that can be followed."""

import re
from typing import Any
from xml.parsers import expat

from jaxepi.errors import ModelError
from jaxepi.limits import MAX_XML_NESTING
from jaxepi.text.decoding import decode
from jaxepi.text.suggest import excerpt

try:
    import libsbml
except ImportError:
    raise ModelError("reading SBML needs an extra: pip install 'jaxepi[sbml]'.") from None

_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version")
_ONLY_DRAWING = ("layout", "render", "groups")  # packages that say nothing of the mathematics
_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")


def unsupported(what: str) -> ModelError:
    return ModelError(f"jaxepi does not support {what}.")


def _text(data: bytes) -> str:
    declared = re.match(
        rb"""\s*<\?xml[^>]*encoding=["'](iso-8859-1|latin-?1|windows-1252)""", data, re.I
    )
    text = data.decode(declared[1].decode(), "replace") if declared else decode(data, "the file")
    return _DECLARATION.sub("", text)


def _screened(text: str) -> str:
    """Before libSBML sees it. With no DOCTYPE there are no entities to fetch or to expand.

    Drawings are blanked out, since editors write faulty ones, and lines keep their numbers.
    """
    parser, depth, data = expat.ParserCreate(namespace_separator=" "), 0, text.encode()
    kept, drawing = bytearray(data), list[int]()  # where each open element of a drawing starts

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        space, _, tag = name.rpartition(" ")
        if not depth and tag != "sbml":
            raise ModelError(f"this is XML, but not SBML: it starts with <{excerpt(tag)}>.")
        if (depth := depth + 1) > MAX_XML_NESTING:
            raise ModelError(f"its XML is nested more than {MAX_XML_NESTING} deep.")
        if space.endswith("/XInclude"):
            raise unsupported("files that are included by XInclude")
        # A package that is declared, but neither required nor used, changes nothing.
        used = (
            k
            for k, value in attributes.items()
            if not (k.endswith(" required") and value == "false")
        )
        for package in filter(None, map(_PACKAGE.search, (space, *used))):
            if package[1] not in _ONLY_DRAWING:
                raise unsupported(f"the SBML package '{package[1]}'")
        if drawing or _PACKAGE.search(space):
            drawing.append(parser.CurrentByteIndex)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        if len(drawing) == 1:
            # The parser is at the closing tag, or past an element that has none.
            tag = re.escape(name.rpartition(" ")[2].encode())
            closing = re.compile(rb"(</([^\s:>]+:)?%b\s*>)?" % tag)
            span = slice(drawing[0], closing.match(data, parser.CurrentByteIndex).end())  # type: ignore[union-attr]
            kept[span] = re.sub(rb"[^\n]", b" ", data[span])
        del drawing[-1:]

    def doctype(*_: Any) -> None:
        raise unsupported("a DOCTYPE or entities, which SBML has no need of")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ModelError(f"this is not valid XML: {error}.") from None
    return kept.decode()


def read_document(data: bytes) -> Any:
    """It must be kept for as long as any part of its model is used."""
    text = _screened(_text(data))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    model = document.getModel()
    for error in map(document.getError, range(document.getNumErrors())):
        # Published files break many small rules. These faults would lose a part of the model.
        lost = (libsbml.LIBSBML_CAT_MATHML_CONSISTENCY, libsbml.LIBSBML_CAT_XML)
        unread = (
            libsbml.UnrecognizedElement,
            libsbml.NotSchemaConformant,
            libsbml.RequiredPackagePresent,
        )
        if "cannot be used in this document" in error.getMessage():  # a drawing, in level 2
            continue
        if error.isFatal() or (
            error.isError() and (error.getCategory() in lost or error.getErrorId() in unread)
        ):
            cause = " ".join(error.getShortMessage().split())
            raise ModelError(f"line {error.getLine()} is not valid SBML: {cause}.")
    if model is None:
        raise ModelError("it holds no SBML model.")
    if document.getLevel() == 1:
        raise unsupported("SBML level 1")
    _refuse(model)
    return document


def _refuse(model: Any) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("algebraic rules")
    if model.getNumConstraints():
        raise unsupported("SBML's constraints")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"fast reactions, such as '{reaction.getId()}'")
    for event in model.getListOfEvents():
        if event.isSetPriority():
            raise unsupported(f"the priorities of events, such as that of '{event.getId()}'")
