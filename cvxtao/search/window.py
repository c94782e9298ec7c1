"""A plan for the slots that a controller looks ahead to, at fixed prices.

Its effort does not depend on the clock, so the same slots always get the same plan. Where no plan
keeps the rules, it finds one that breaks them little.
"""

from dataclasses import replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.minimize import minimize
from cvxtao.dynamics import automaton
from cvxtao.dynamics.automaton import Status
from cvxtao.dynamics.partition import partition_of
from cvxtao.dynamics.switches import Switches
from cvxtao.dynamics.units import Units
from cvxtao.errors import SolverError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.model.rules import RuleList
from cvxtao.rules.rules import Rules
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.search.coupling import coupling_of
from cvxtao.search.dual import DualFunction
from cvxtao.search.program import ScheduleProgram
from cvxtao.search.search import Search
from cvxtao.search.sweeps import Sweeps
from cvxtao.search.units import excess, plain_rows
from cvxtao.search.written_out import bare_oracles, has_constraints, written_out
from cvxtao.sets.base import is_varying, parts_of
from cvxtao.sets.listing import UNLISTED
from cvxtao.sets.scenarios import Drawn
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator

# The sweeps under the soft penalty, and the nodes of HiGHS.
_ROUNDS, _NODES = 8, 50
# With up to so many columns in all the slots, HiGHS mends what sweeps leave broken. On more, its
# first node alone can take minutes.
_SMALL = 600
# The slots of a usual window, for which the units are chosen.
_USUAL = 256
# The pieces or labels of a unit's program, and the moves that all of them together may weigh.
_COARSEST, _FINEST, _MOVES = 64, 256, 1 << 15


class Window(Timeline):
    """Slots at fixed prices on the extended action.

    The columns of the first cost ``extra``. So do those of all ``present`` slots, if several stand
    for the outcomes of one.
    """

    def __init__(self, slots: Timeline, prices: Array, extra: Array, present: int = 1) -> None:
        super().__init__(slots.model, slots.data, slots.count, slots.first)
        self.starts, self.elapsed, self.has_end = slots.starts, slots.elapsed, slots.has_end
        self.prices, self.extra, self._present = prices, extra, present

    @cached_property
    def _costs(self) -> Array:
        costs = self.model.slot_map.pulled(self.features(), self.prices)
        costs[: self._present, :-1] += self.extra
        return costs

    def costs(self, prices: Array) -> Array:
        """Return each slot's cost of its columns and of 1, at the window's own prices."""
        return self._costs.copy()


class WindowSearch:
    """That of one model, whatever the data.

    Attributes
    ----------
    is_apart : bool
        Whether the units' dynamic programs alone make a plan, as nothing couples them.
    has_units : bool
        Whether they would, but for the limits of the sets.
    """

    def __init__(self, model: Model, switches: Switches | None, rules: SlotRules | None) -> None:
        self._model, self._switches, self._rules = model, switches, rules
        usual, derived = Timeline(model, {}, _USUAL), model.derived
        rows = plain_rows(rules, usual)
        self.partition = found = partition_of(usual, switches, rows, is_live=True)
        self.has_units = self.is_apart = False
        if found is not None:
            sources = rows if derived is None else rows @ derived.sources[: model.columns]
            is_shared = (found.of_rows == UNLISTED) & (np.diff(sources.indptr) > 0)
            self._is_loose: Mask = np.zeros(0, bool)
            if derived is not None:
                self._is_loose = ((found.owners == UNLISTED) & ~derived.is_known)[: derived.width]
                self._is_loose[: model.width] = False
            self.has_units = not (is_shared.any() or self._is_loose.any())
            self.is_apart = self.has_units and not (derived and any(derived.split))

    @property
    def is_complete(self) -> bool:
        """Whether it can search all the actions, which a set that is only an oracle may hide."""
        each = (parts_of(s) if isinstance(s, Drawn) else [s] for s in self._model.sets)
        return self.is_apart or all(is_varying(s) or has_constraints(s) for o in each for s in o)

    def plan(
        self, window: Window, status: Status | None, barred: Mask | None, start: Array | None
    ) -> Array | None:
        """Return the actions, or None if not even the sets and the `Runs` can be kept together.

        ``barred`` says which switches may not be off in the first slot, and which not on.
        ``start`` has the actions of an earlier plan for the first few slots.
        """
        swept, units = None, None
        if (partition := self.partition) is not None:
            units = Units(partition, window, partial(excess, self._rules, window), status)
            if barred is not None and barred.any():
                units.bar_at_first(barred)
            if self.is_apart:
                if (swept := self._responded(units)) is None or self._has_starts(swept, status):
                    return swept
            elif (found := self._swept(units, status, start)) is not None:
                swept = found[0] if found[1] or _begins_in_the_sets(window, found[0]) else None
                is_large = window.count * self._model.columns > _SMALL
                if is_large or (found[1] and self._has_starts(found[0], status)):
                    return swept
        if bare_oracles(window):
            return swept
        if (solved := self._solved(self._rules_of(window, status), window)) is None:
            return swept
        if units is None or not _harm(window, solved):
            return solved
        # HiGHS leaves out a curve that is not convex, which the units' own programs follow.
        others = [each for each in (swept, self._responded(units)) if each is not None]
        others = [
            a for a in others if _begins_in_the_sets(window, a) and self._has_starts(a, status)
        ]
        return min([solved, *others], key=partial(_harm, window))

    def _fineness(self, units: Units) -> int:
        moves = units.timeline.count * sum(each.moves for each in units.recursions.values())
        return min(max(_MOVES // (moves + 1), _COARSEST), _FINEST)

    def _responded(self, units: Units) -> Array | None:
        costs = units.timeline.costs(np.zeros(0))[:, :-1]
        return units.cheapest_slots(costs, self._fineness(units))

    def _has_starts(self, actions: Array, status: Status | None) -> bool:
        """Say whether a plan keeps `max_starts`, which the units leave out."""
        switches = self._switches
        if switches is None or status is None or switches.max_starts.min() == np.inf:
            return True
        rest = automaton.resumed(switches, status)
        made = automaton.last_status(rest, switches.of(actions) > 0.5).starts
        return bool((made <= rest.max_starts).all())

    def _rules_of(self, window: Window, status: Status | None) -> Rules:
        model, switches = self._model, self._switches
        if model.size > model.width:
            model = model.within(*window.bounds())
        window.model = model.at_prices(window.prices)
        if switches is not None and status is not None:
            switches = automaton.resumed(switches, status)
        return Rules(window, RuleList(), switches, self._rules)

    def _swept(
        self, units: Units, status: Status | None, start: Array | None
    ) -> tuple[Array, bool] | None:
        window, derived = units.timeline, self._model.derived
        assert isinstance(window, Window)
        if derived is None or derived.is_previous.all() or (units.listing.parts == UNLISTED).any():
            return None
        rules = self._rules_of(window, status)
        coupling, form = coupling_of(rules, units), lifted(window.model)
        if not np.isin(np.flatnonzero(self._is_loose), coupling.terms % derived.width).all():
            return None
        search = Search(form, Evaluator(window.model, None), None, window.count, np.inf, rules)
        sweeps = Sweeps(search, DualFunction(form, units), coupling, self._fineness(units))
        found = sweeps.once(_ROUNDS, start)
        return None if found is None else (found[0][:, : self._model.width], found[1])

    def _solved(self, rules: Rules, window: Window) -> Array | None:
        form, extra = lifted(window.model), window.extra / window.count
        for is_lenient in (False, True):
            encoding = written_out(rules, is_tight=not is_lenient)
            if extra.any():
                encoding = replace(encoding, cost=encoding.cost + cp.sum(rules.table[0] @ extra))
            program = ScheduleProgram(form, encoding, softly=is_lenient, lenient=rules.has_rows)
            if (point := _best(program)) is not None:
                return program.schedule(point)[0]
        return None


def _begins_in_the_sets(window: Window, actions: Array) -> bool:
    return window[:1].allows(actions[:1])


def _harm(window: Window, actions: Array) -> float:
    """Return by how much a plan breaks the rules of derived columns, beyond a solver's error."""
    if (derived := window.model.derived) is None:
        return 0.0
    table = window.simulation.of(actions)
    if not np.isfinite(table).all():
        return np.inf
    rows = table[:, derived.rows]
    broken = np.where(derived.equal, np.abs(rows), rows) - 1e-7 * np.abs(rows).max(axis=0)
    return float(broken.clip(min=0.0).sum())


def _best(program: ScheduleProgram) -> Array | None:
    if program.is_integer.any():
        found = list(filter(None, program.integer.search(np.inf, nodes=_NODES)))
        return found[-1].point if found else None
    try:
        solution = minimize(program.program, program.typical, None)
    except SolverError:
        return None
    return None if solution is None else solution.point
