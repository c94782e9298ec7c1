"""Hard budgets that later slots must make up together, such as several floors on one choice."""

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, join, spans
from cvxtao.control.restriction import Restriction
from cvxtao.convex.affine import Affine
from cvxtao.search.region import Region, Rows, Term
from cvxtao.sets.base import DecisionSet, flat_bounds
from cvxtao.sets.joint import Joint

#: The rows and the later slots are written out, each in at most so many numbers.
MOST_NUMBERS = 1 << 20


class Floors:
    """Knows whether so many later slots can still bring the rows ``matrix @ total`` within a room.

    ``sets`` are those of every later slot. The last way that was found is kept, and mostly serves
    again with a slot fewer, so HiGHS is asked only near the end of the room.
    """

    def __init__(self, matrix: sp.csr_array, sets: list[DecisionSet], numbers: Indices) -> None:
        self.numbers, self._matrix, self._sets = numbers, matrix, sets
        joint = Joint(sets)
        lowest, highest = joint.extent(matrix)
        self._sizes = np.where(highest > lowest, highest - lowest, 1.0)
        directions = matrix.toarray() / self._sizes[:, None]
        known = np.vstack([joint.sample(64), *map(joint.argmin, [*directions, directions.sum(0)])])
        self._known = [known[:, span] for span in joint.spans]
        self.forget()

    def forget(self) -> None:
        """Drop what followed from actions that were not taken after all."""
        self._uses, self._counts = np.zeros((0, self._sizes.size)), np.zeros(0)
        self._is_hopeless = False

    def can_follow(self, room: Array, left: int) -> bool:
        """Say whether ``left`` slots can stay within the room, or whether no action could help."""
        is_far = left * self._matrix.shape[1] > MOST_NUMBERS  # The pacing alone sees to it then.
        if is_far or self._is_hopeless or self._serves(room, left):
            return True
        region = Region(self._later(left))
        # The way that leaves the most to spare will serve for longest.
        rows = Affine.of(sp.hstack([self._matrix, sp.csr_array(self._sizes[:, None])]), -room)
        point = region.least(
            -np.eye(1, rows.matrix.shape[1], rows.matrix.shape[1] - 1)[0], [self._as_rows(rows)]
        )
        if point is not None:
            self._keep(region, point, 0, left)
        return point is None or self._serves(room, left)

    def _serves(self, room: Array, left: int) -> bool:
        """Drop slots from the known way until it has so many, and say whether it then fits."""
        counts, slack = self._counts.copy(), 1e-9 * self._sizes
        if not 0 <= counts.sum() - left <= 1:
            return not left and bool((room >= -slack).all())
        spare = (room + slack - counts @ self._uses) / self._sizes
        if counts.sum() > left:
            spares = np.where(counts > 0, (spare + self._uses / self._sizes).min(axis=1), -np.inf)
            counts[spares.argmax()] -= 1
            spare = spares.max(keepdims=True)
        if fits := bool(spare.min() >= 0):
            self._counts = counts
        return fits

    def safest(
        self, allowed: Restriction, cost: Array, now: Affine, sizes: Array, left: int
    ) -> Array | None:
        """Return the cheapest action after which they can, or None if there is none.

        ``now`` is by how much an action exceeds the room of every budget, if no slot followed.
        """
        offered, (tiers, atoms) = allowed.offered, allowed.tiers()
        places = spans(flat_bounds(members)[0].size for members in offered.sets)
        known = np.vstack(
            [allowed.cheapest(c) for c in (cost, *now.matrix.toarray()[self.numbers])]
        )
        terms = [
            Term(members, 1, known[:, p]) for members, p in zip(offered.sets, places, strict=True)
        ]
        region, width, more = Region(terms + self._later(left)), cost.size, self._matrix.shape[1]

        def spread(rows: Affine, later: sp.csr_array | None = None) -> Affine:
            later = sp.csr_array((len(rows), more)) if later is None else later
            parts = [rows.matrix[:, :width], later, rows.matrix[:, width:]]
            return Affine(sp.hstack(parts, format="csr"), rows.offset)

        later = sp.eye_array(len(now), format="csr")[:, self.numbers] @ self._matrix
        budgets = Rows(spread(now, sp.csr_array(later)), np.zeros(len(now), bool), 1 / sizes)
        tiers = [*(tier._replace(rows=spread(tier.rows)) for tier in tiers), budgets]
        point = region.least(
            np.pad(cost, (0, more)), tiers, None if atoms is None else spread(atoms)
        )
        if point is None:
            return None
        action = join(region.members(point, term) for term in range(len(terms)))
        self._keep(region, point, len(terms), left)
        self._is_hopeless = not self._serves(-now(action)[self.numbers], left)
        return None if self._is_hopeless else action

    def _later(self, left: int) -> list[Term]:
        return [Term(s, left, known) for s, known in zip(self._sets, self._known, strict=True)]

    def _as_rows(self, rows: Affine) -> Rows:
        return Rows(rows, np.zeros(len(rows), bool), 1 / self._sizes)

    def _keep(self, region: Region, point: Array, first: int, left: int) -> None:
        slots = np.hstack([region.members(point, first + n, left) for n in range(len(self._sets))])
        uses, counts = np.unique(slots @ self._matrix.T, axis=0, return_counts=True)
        self._uses, self._counts = uses, counts.astype(float)
