"""How a name is read as mathematics: `beta1` and `gamma_A` have a head and subscripts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable


def head_and_subscripts(name: str) -> list[str] | None:
    """None for a name such as `_x`, which is set as it stands."""
    head, *subscripts = name.split("_")
    if not all([head, *subscripts]):
        return None
    numbered = re.fullmatch(r"(\D+)([0-9]+)", head)
    return [*(numbered.groups() if numbered else [head]), *subscripts]


def lookalikes(names: Iterable[str], shown: Callable[[str], str]) -> set[str]:
    """The names to set as they are typed. Of those that would look alike, such as `beta1`, `beta_1`
    and `β1`, only the shortest is set as mathematics."""
    alike = defaultdict(list)
    for name in sorted(set(names), key=lambda name: (len(name), name)):
        alike[shown(name)].append(name)
    return {name for group in alike.values() for name in group[1:]}
