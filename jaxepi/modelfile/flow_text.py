"""A flow as it is written, and the changes that a file makes to those it inherits."""

import re
from dataclasses import replace
from typing import NamedTuple

from jaxepi.model.sides import split_side
from jaxepi.modelfile.entries import Entry
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import suggest

FLOW_FORM = '"SOURCE -> TARGET: rate"'
_INHERITED = re.compile(r"\binherited\b")


class FlowText(NamedTuple):
    source: str
    arrow: str
    target: str
    rate: str

    @property
    def route(self) -> str:
        return f"{self.source} -> {self.target}".strip()

    @property
    def ends(self) -> tuple:
        """Its two sides, in a form that ignores spaces and the order of their terms."""
        return tuple(
            sorted((name, "".join(number.split()) or "1") for number, name, _ in split_side(side))
            for side in (self.source, self.target)
        )

    @property
    def is_joint(self) -> bool:
        return any([number for _, number in side] not in ([], ["1"]) for side in self.ends)

    def includes(self, part: "FlowText") -> bool:
        """Whether each side has all the compartments of that side of `part`."""
        sides = zip(part.ends, self.ends, strict=True)
        return all(dict(theirs).keys() <= dict(own).keys() for theirs, own in sides)

    def __str__(self) -> str:
        return f"{self.source} {self.arrow} {self.target}:{self.rate}"


def split_flow(entry: Entry, noun: str = "flow", size: str = "rate") -> FlowText:
    form = FLOW_FORM.replace("rate", size)
    # The rate stays as written: the parser tells a decimal dot from a product.
    route, *rate = re.split("[:：∶]", entry.text(f"a list of {form}"), maxsplit=1)
    parts = [part.strip() for part in re.split("(--?>|~>)", normalize(route))]
    if not rate or len(parts) != 3 or "<" in route:
        raise entry.error(f"a {noun} is written {form}, with one arrow and a colon.")
    return FlowText(parts[0], parts[1], parts[2], rate[0])


def _parts(flow: FlowText) -> list[FlowText]:
    """Split a joint flow into plain ones that give the same equations."""
    sources, targets, found = split_side(flow.source), split_side(flow.target), []
    for number, name, _ in sources:
        target = next((term for term in targets if term.number == number), None)
        targets = [term for term in targets if term is not target]
        found.append((name, target.name if target else "", number))
    found += [("", name, number) for number, name, _ in targets]
    return [
        FlowText(source, flow.arrow, target, f" {number} * ({flow.rate})" if number else flow.rate)
        for source, target, number in found
    ]


def changed(
    flows: Entry | None, replacing: Entry | None, adding: Entry | None, from_sbml: bool
) -> Entry | None:
    """A new flow takes the place of all those that have the same two sides.

    The user did not write the flows of an SBML model, and so may also name one part of a reaction,
    as in "S -> I" for "S -> I + C". That reaction is then split into its parts.
    """
    if (change := replacing or adding) is None:
        return flows
    if flows is None:
        raise change.error(f"'{change.key}' needs a model with flows: name one in 'extends'.")
    expected = f"a list of {FLOW_FORM}"
    items = list(flows.items(expected))

    def opened(item: Entry, ends: tuple) -> list[Entry]:
        parts = _parts(split_flow(item))
        named = any(part.ends == ends for part in parts)
        return [replace(item, value=str(part)) for part in parts] if named else [item]

    for entry in replacing.items(expected) if replacing else ():
        new = split_flow(entry)
        if from_sbml:
            items = [part for item in items for part in opened(item, new.ends)]
        old = [split_flow(item) for item in items]
        if not (places := [k for k, flow in enumerate(old) if flow.ends == new.ends]):
            routes = [flow.route for flow in old]
            hint = suggest(new.route, routes) or " To add it, use 'add_flows'."
            if joint := [flow.route for flow in old if flow.is_joint and flow.includes(new)]:
                hint = f" A joint flow is replaced whole: did you mean '{joint[0]}'?"
            raise entry.error(f"there is no flow '{new.route}' to replace.{hint}")
        total = " + ".join(old[k].rate.strip() for k in places)
        rate = f"({total})".join(_INHERITED.split(new.rate))
        items[places[0]] = replace(entry, value=str(new._replace(rate=rate)))
        items = [item for k, item in enumerate(items) if k not in places[1:]]
    return replace(flows, value=items + (adding.items(expected) if adding else []))
