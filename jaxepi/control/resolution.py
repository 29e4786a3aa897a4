"""What the search does for the shape of the controls, beyond what their cost needs."""

from dataclasses import dataclass

from jaxepi.control.box import Input, Inputs
from jaxepi.control.evidence import Candidate
from jaxepi.control.mesh import Pieces, graded, pieces_for_shape
from jaxepi.control.rollout import Index
from jaxepi.integrate.steps import Flag, Number
from jaxepi.tracing.flow import cond, xp


@dataclass(frozen=True)
class Resolution:
    """Split the intervals on which a control bends or jumps, and keep a linear one from chattering.

    Attributes:
        visible: as a share of its peak, how far a control may sag between the middles of intervals,
            and how far from the Hamiltonian's minimiser a start may be and yet be final.
        shortest, longest_singular: intervals, as shares of the horizon.
        rounds: in which the mesh may be refined for the shape alone.
        variation: the cost of a linear control's crossing its range, as a share of the tolerance.
        nearly_linear: the ratio of curvature to slope below which a control can chatter.
    """

    visible: float = 1e-3
    shortest: float = 1e-3
    longest_singular: float = 0.02
    rounds: int = 4
    variation: float = 1e-3
    nearly_linear: float = 1e-2

    def is_settled(self, found: Candidate, response: Inputs) -> Flag:
        return (abs(response - found.controls) <= self._unseen(found)).all()

    def smoothing(self, found: Candidate, tolerance: Number) -> Input:
        """The weight of each control's variation: none unless it can chatter."""
        lengths, width, unit = found.mesh.lengths, found.box.width, tolerance * found.scale
        curved = lengths @ abs(found.curvature) * width**2
        sloped = lengths @ abs(found.slope) * width
        linear = (curved <= self.nearly_linear * sloped) & (curved < unit)
        return xp.where(linear & (found.mesh.period is None), self.variation * unit, 0.0)

    def pieces(
        self, found: Candidate, for_cost: Pieces, coarse: Flag, smoothing: Input, round_: Index
    ) -> Pieces:
        """At least those `for_cost`. A mesh that is `coarse` is being refined anyway."""
        mesh, box, controls = found.mesh, found.box, found.controls
        if mesh.period is not None or mesh.capacity == 1:
            return for_cost
        for_shape = pieces_for_shape(mesh, controls, self._unseen(found), self.shortest)
        free = (controls > box.lower) & (controls < box.upper)
        # A round is not worth halving a few intervals, unless a control has a corner there.
        corner = xp.append((free[1:] != free[:-1]).any(1), False)
        shows = (for_shape > 2) | ((for_shape > 1) & (corner | xp.roll(corner, 1)))
        wanted = coarse | ((round_ < self.rounds) & shows.any())
        singular = (free & (smoothing > 0)).any(1)
        even = singular * xp.ceil(mesh.lengths / (self.longest_singular * mesh.knots[-1]))
        pieces = xp.maximum(for_cost, wanted * xp.maximum(for_shape, even))
        # On a singular or a boundary arc, an abrupt change of length jolts the control.
        delicate = singular | (found.multipliers.path > 0).any((1, 2))
        jolts = (pieces > 1).any() & delicate.any()
        return cond(jolts, lambda: graded(mesh, pieces, delicate), lambda: pieces)

    def _unseen(self, found: Candidate) -> Input:
        return self.visible * found.box.peak(found.controls, found.mesh.lengths)
