"""What the slots that have already happened mean for the rules of those that are left."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import Switches
from cvxtao.dynamics.switching import Switching, follow
from cvxtao.model.rules import RuleList
from cvxtao.rules.forgiving import given_the_past
from cvxtao.rules.slot_rules import SlotRules, slot_rules_of
from cvxtao.timeline.timeline import Timeline


class Past:
    """That of a timeline which has one.

    Attributes
    ----------
    slots : array
        Its completed actions.
    variable : cp.Variable
        What stands for them while a function's constraints are read.
    paid : float
        What its switching adds to the value of the whole.
    """

    def __init__(self, rest: Timeline, listed: RuleList) -> None:
        assert rest.past is not None
        self._rest, self._listed, model = rest, listed, rest.model
        self.slots, self.variable = rest.past, cp.Variable(rest.past.shape)
        self._before = rest.whole[: len(self.slots)]
        self._before.has_end = False
        self._switches = None
        if listed.runs:
            self._switches = Switches.read(model.statement, listed.runs, model.values) or None
        followed = self.switching(self.slots)
        self.paid = 0.0 if followed is None else float(followed[1].sum()) / rest.whole.count

    def _levels(self, slots: Array) -> Array:
        assert self._switches is not None
        return self._switches.of(slots[:, : self._rest.model.width])

    def switching(self, slots: Array) -> tuple[Switching, Array] | None:
        """Return how some slots, from the past's first on, switch, and what that costs in each."""
        if self._switches is None:
            return None
        return follow(self._switches, self._levels(slots), False)[:2]

    def resumed(self) -> Switches | None:
        """Return the switches as the past leaves them."""
        if self._switches is None:
            return None
        status = automaton.last_status(self._switches, self._levels(self.slots) > 0.5)
        return automaton.resumed(self._switches, status).costing(self._rest.share)

    @cached_property
    def _rules(self) -> SlotRules | None:
        return slot_rules_of(self._before, self._listed.constraints)

    def was_kept(self) -> bool:
        """Say whether it keeps the sets, the `Runs` and the rules on one slot."""
        if self._switches and follow(self._switches, self._levels(self.slots), False)[2]:
            return False
        if (rules := self._rules) is not None:
            unknown = np.zeros(rules.shared.stop - rules.width)
            if rules.excess(rules.of(self._before), self.slots, unknown)[:, rules.plain].any():
                return False
        return self._before.allows(self.slots)

    def least_peak(self) -> float:
        """Return what it needs of a lone ordinary variable that eases the rules linearly."""
        assert self._rules is not None
        rows, ones = self._rules.rows(self._rules.of(self._before)), np.ones(len(self.slots))
        at_zero, at_one = (rows(np.c_[self.slots, level * ones].ravel()) for level in (0, 1))
        eases = at_zero - at_one
        return float((at_zero[eases > 0] / eases[eases > 0]).max(initial=-np.inf))

    def constraints_on(self, variables: list[cp.Variable]) -> list[cp.Constraint]:
        """Return what its slots ask of the ordinary variables in the rules on one slot."""
        assert self._rules is not None
        coefficients, table = self._rules.of(self._before), cp.Constant(self.slots)
        every = self._rules.constraints(coefficients, table, variables, is_past=True)
        return [constraint for own in every for constraint in own]

    def forgiven(
        self, constraints: list[cp.Constraint], later: list[cp.Variable]
    ) -> list[cp.Constraint]:
        """Return a function's constraints on the ``later`` slots alone."""
        whole, (done, width) = self._rest.whole, self.slots.shape
        # What a later slot's signals rule out is not the past's doing, so all get one box.
        ends = whole.action_bounds if whole.model.derived is None else whole.simulation.bounds
        lower, upper = (
            np.tile(end[:width], (whole.count, 1))
            for end in (ends[0].min(axis=0), ends[1].max(axis=0))
        )
        earlier = lower[:done].ravel(), upper[:done].ravel()
        rest = self._rest.as_flat(lower[done:]), self._rest.as_flat(upper[done:])
        return given_the_past(constraints, (self.variable, self.slots), later, (earlier, rest))
