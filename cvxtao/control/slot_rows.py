"""What the action of one slot costs, and what it adds to each row, given that slot's data."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.algorithm.pacing_kernel import add_up, price
from cvxtao.base.arrays import Array, Indices, Sparse, join, spans
from cvxtao.base.signal import Signal
from cvxtao.convex.batched import SlotData
from cvxtao.model.form import Form
from cvxtao.sets.base import FlatOracle

_NO_ROOM = np.zeros(0)


class SlotRows:
    """The rows are those with multipliers, the objective, the budgets and the extended action.

    Attributes
    ----------
    sums : array
        What the action that was last added up adds to each. `spent` and `extended` are its parts
        for the budgets and for the extended action.
    columns : array
        That action, with any derived columns.
    completed : callable or None
        Gives those columns for an action in this slot, if the model has any.
    """

    def __init__(self, form: Form, budgets: Sparse) -> None:
        model, slot_map = form.model, form.model.slot_map
        blocks = [
            form.coupling,
            sp.csr_array(form.cost[None, :]),
            budgets,
            sp.eye_array(model.size),
        ]
        found = sp.coo_array(sp.vstack(blocks, format="csc")[:, slot_map.rows])
        self._terms = np.column_stack(
            [slot_map.columns[found.col], found.row, slot_map.factors[found.col]]
        ).astype(np.int64, order="C")
        self._weights, self._values = found.data * slot_map.scales[found.col], np.zeros(found.nnz)
        self._cost, self.sums = np.zeros(model.columns + 1), np.zeros(found.shape[0])
        self.columns = np.zeros(model.columns)
        self.completed: Callable[[Array], Array] | None = None
        self._spans = model.decisions.spans
        self._costs = [self._cost[span] for span in self._spans]
        self._price, self._add_up = price.compiled(), add_up.compiled()
        self.budgets = slice(form.count + 1, form.count + 1 + budgets.shape[0])
        self.spent, self.extended = self.sums[self.budgets], self.sums[self.budgets.stop :]
        self._slot_map, self.features = slot_map, np.ones(slot_map.feature_count)
        sizes = [signal.size for signal in model.statement.signals]
        places = dict(zip((s.id for s in model.statement.signals), spans(sizes), strict=True))
        own = [places[e.id] for e in slot_map.expressions if isinstance(e, Signal)]
        #: Whether each feature is an entry of the reading.
        self.is_linear = len(own) == len(slot_map.expressions)
        picks = join(np.r_[place] for place in own).astype(np.int64)
        self._picks = None if np.array_equal(picks, np.arange(sum(sizes))) else picks
        #: Whether the reading itself follows the first feature.
        self.is_direct = self.is_linear and self._picks is None
        self._last = self.features
        self.price(self.features, np.zeros(form.count))
        self.add_up(self.columns)

    def __len__(self) -> int:
        return int(self._weights.size)

    def price(self, features: Array, multipliers: Array) -> bool:
        """Take a slot's data and prices. Say whether the data is finite."""
        self._last = features
        return self._price(
            self._terms, self._weights, features, multipliers, self._values, self._cost
        )

    def price_again(self, multipliers: Array) -> None:
        """Take other prices for the same data."""
        self.price(self._last, multipliers)

    def price_reading(self, reading: Array, data: SlotData, multipliers: Array) -> bool:
        """Do the same for a slot's signals, given both flat and one by one."""
        features = self.features
        if self.is_direct:
            features[1:] = reading
            return self.price(features, multipliers)
        if self.is_linear:
            features[1:] = reading[self._picks]
        else:
            features = self._slot_map.features(data, 1)[0]
        return self.price(features, multipliers) and bool(np.isfinite(reading).all())

    def cheapest(self, oracles: Sequence[FlatOracle], cost: Array | None = None) -> Array:
        """Return the action that is cheapest at those prices, or at another cost."""
        costs = self._costs if cost is None else [cost[span] for span in self._spans]
        if len(oracles) == 1:
            return oracles[0](costs[0].copy())
        return np.concatenate([ask(own.copy()) for ask, own in zip(oracles, costs, strict=True)])

    def add_up(self, action: Array, room: Array = _NO_ROOM) -> bool:
        """Set `sums`, and say whether they are within the room that the leading rows have."""
        self.columns[:] = action if action.size == self.columns.size else self._completed(action)
        return self._add_up(self._terms, self._values, self.columns, room, self.sums)

    def add_up_into(self, columns: Array, sums: Array) -> None:
        """Do the same for other columns, and leave `sums` as they are."""
        self._add_up(self._terms, self._values, columns, _NO_ROOM, sums)

    @property
    def arrays(self) -> tuple[Indices, Array, Array, Array, Array]:
        """The terms, their weights and values, the cost and the sums, for a kernel."""
        return self._terms, self._weights, self._values, self._cost, self.sums

    def moves(self, row: int) -> bool:
        """Say whether an action can change a row."""
        return bool((self._terms[self._terms[:, 1] == row, 0] < self.columns.size).any())

    def features_of(self, signal: Signal) -> Indices:
        """Return the feature that each entry of a signal is, or -1."""
        expressions = self._slot_map.expressions
        for expression, span in zip(expressions, spans(e.size for e in expressions), strict=True):
            if expression is signal:
                return np.arange(span.start, span.stop) + 1
        return np.full(signal.size, -1)

    def _completed(self, action: Array) -> Array:
        assert self.completed is not None
        return self.completed(action)

    @property
    def cost(self) -> Array:
        """The cost of the columns."""
        return self._cost[:-1]

    def cost_of(self, weights: Array) -> Array:
        """Return the cost of the columns that some weights on all the rows make."""
        weighted = self._values * weights[self._terms[:, 1]]
        return np.bincount(self._terms[:, 0], weighted, self._cost.size)[:-1].astype(float)

    def matrix(self, rows: slice) -> tuple[Sparse, Array]:
        """Return some rows' coefficients and constants in this slot."""
        places = self._terms[:, 1], self._terms[:, 0]
        found = sp.csr_array((self._values, places), (self.sums.size, self._cost.size))[rows]
        return found[:, :-1], found[:, [-1]].toarray()[:, 0]
