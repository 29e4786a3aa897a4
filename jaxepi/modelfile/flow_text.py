"""A flow as it is written, and the changes that a file makes to those it inherits."""

import re
from dataclasses import replace

from jaxepi.modelfile.entries import Entry
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import suggest

FLOW_FORM = '"SOURCE -> TARGET: rate"'
_INHERITED = re.compile(r"\binherited\b")


def split_flow(entry: Entry, noun: str = "flow", size: str = "rate") -> tuple[str, str, str]:
    """Its source, its target and its rate."""
    form = FLOW_FORM.replace("rate", size)
    # The rate stays as written: the parser tells a decimal dot from a product.
    route, *rate = re.split("[:：∶]", entry.text(f"a list of {form}"), maxsplit=1)
    ends = [end.strip() for end in re.split("--?>", normalize(route))]
    if not rate or len(ends) != 2 or "<" in route:
        raise entry.error(f"a {noun} is written {form}, with one arrow and a colon.")
    return ends[0], ends[1], rate[0]


def changed(flows: Entry | None, replacing: Entry | None, adding: Entry | None) -> Entry | None:
    """A new flow takes the place of all those between the same two ends."""
    if (change := replacing or adding) is None:
        return flows
    if flows is None:
        raise change.error(f"'{change.key}' needs a model with flows: name one in 'extends'.")
    expected = f"a list of {FLOW_FORM}"
    items = list(flows.items(expected))
    for new in replacing.items(expected) if replacing else ():
        (source, target, rate), old = split_flow(new), [split_flow(item) for item in items]
        if not (places := [k for k, flow in enumerate(old) if flow[:2] == (source, target)]):
            route, known = (
                f"{source} -> {target}".strip(),
                [f"{a} -> {b}".strip() for a, b, _ in old],
            )
            hint = suggest(route, known) or " To add it, use 'add_flows'."
            raise new.error(f"there is no flow '{route}' to replace.{hint}")
        total = " + ".join(old[k][2].strip() for k in places)
        items[places[0]] = replace(
            new, value=f"{source} -> {target}:" + f"({total})".join(_INHERITED.split(rate))
        )
        items = [item for k, item in enumerate(items) if k not in places[1:]]
    return replace(flows, value=items + (adding.items(expected) if adding else []))
