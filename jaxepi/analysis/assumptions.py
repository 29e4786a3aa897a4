"""The assumptions of van den Driessche and Watmough (2002), tested at the disease-free state."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import eps, flat_rates
from jaxepi.analysis.operators import Operator
from jaxepi.analysis.system import HostSystem, System
from jaxepi.integrate.steps import Vector
from jaxepi.tracing.flow import xp


class Faults(NamedTuple):
    """Where each assumption fails. Rows are infected states.

    In a large model, each column is the sum over all the groups of a compartment.
    """

    imported: Bool[Array, " infected"]
    undefined: Bool[Array, "infected columns"]
    hidden: Bool[Array, "infected healthy"]
    negative: Bool[Array, "infected columns"]
    drained: Bool[Array, "infected columns"]
    trapped: Bool[Array, " infected"]

    def any(self) -> Bool[Array, ""]:
        return xp.stack([fault.any() for fault in self]).any()


def find_faults(
    system: System, x: Vector, new: Operator, transfers: Operator, lingering: Array
) -> Faults:
    """For F = `new` and V = -`transfers`. `lingering` is where the inverse of V shows no exit."""
    sick, gains, moves = system.sick, new.columns(), transfers.columns()
    own = np.eye(moves.shape[1], dtype=bool)
    own = own if system.dense else np.repeat(own, system.sizes(sick), 0)
    noise = 16 * eps() * (abs(gains) + abs(moves))
    closed = ~(-transfers.diagonal > xp.where(own, noise, 0.0).sum(1))
    return Faults(
        imported=abs(system.value(flat_rates, x, sick)) > 0,
        undefined=~xp.isfinite(gains + moves),
        hidden=abs(system.slopes(flat_rates, x, sick, system.healthy).columns()) > 0
        if system.healthy.any()
        else xp.zeros((len(own), 0), bool),
        negative=gains < -noise,
        drained=(moves < -noise) & ~own,
        # One compartment with no way out spoils the whole inverse, so only it is named.
        trapped=closed | (lingering & ~closed.any()),
    )


_MESSAGES = {
    "imported": "(A4) fails: {0} gains or loses people even when nobody is infected, so there is "
    "no disease-free state. Set imported infections to zero",
    "undefined": "of smoothness fails: the slope of {0}'s rate in {1} is not finite at the "
    "disease-free state. The population may die out there, or incidence may have a power below one",
    "hidden": "(A4) fails: {1} feeds {0} even when nobody is infected. If {1} carries infection, "
    "list it in `infected`; if this is infection from outside, there is no disease-free state",
    "negative": "(A1) fails: {1} makes new infections in {0} negative",
    "drained": "(A2) fails: {1} drains {0} even when {0} is empty. Check which terms are new "
    "infections",
    "trapped": "(A5) fails: infection in {0} does not die out when there are no new infections. "
    "It may have no way out, or a term that reproduces may be missing from the new infections",
}


def describe_fault(system: HostSystem, faults: Faults) -> str:
    model, labels = system.model, np.array(system.layout.labels)
    kind = next(kind for kind in Faults._fields if np.any(getattr(faults, kind)))
    row, *column = np.argwhere(getattr(faults, kind))[0]
    columns = labels if system.dense else np.array(system.layout.names)
    infected = system.sick if system.dense else np.isin(columns, model.infected)
    other = columns[~infected if kind == "hidden" else infected][column]
    cause = _MESSAGES[kind].format(labels[system.sick][row], *other)
    fault = f"{model.name} has no R0. Van den Driessche and Watmough's assumption {cause}."
    return " ".join([fault, *system.timing.notes])
