"""The order in which the ways of searching are tried under rules, and what comes of them."""

import itertools
from collections.abc import Iterator

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.errors import Error, SolverError
from cvxtao.model.form import lifted
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.optimum import CertifiedOptimum, find_reference
from cvxtao.rules.rules import Rules
from cvxtao.search.conflict import conflict
from cvxtao.search.enumeration import by_enumeration
from cvxtao.search.known_members import KnownMembers
from cvxtao.search.near_ties import without_rules
from cvxtao.search.ordering import effects_of, evenly_ordered, in_rounds
from cvxtao.search.peak import by_branching
from cvxtao.search.prices import by_prices, has_many_states, is_narrow
from cvxtao.search.program import solve
from cvxtao.search.rounding import Rounding
from cvxtao.search.search import MAX_HORIZON, Search
from cvxtao.search.written_out import written_out
from cvxtao.sets.base import listing_of
from cvxtao.sets.listing import Listing
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

#: With more entries, HiGHS overruns any time limit before it starts to search.
MOST_WRITTEN_OUT = 300_000


class RuledSearch:
    """Tries the plan that ignores the rules, then units under prices, and then all in HiGHS.

    ``relaxed`` is the optimum of the timeline without the rules.
    """

    def __init__(self, rules: Rules, relaxed: CertifiedOptimum | None, deadline: float) -> None:
        timeline, model = rules.timeline, rules.timeline.model
        rules.require_switches()
        if rules.switches is not None and rules.switches.costs.any():
            way = "Limit the starts with max_starts"
            model.statement.refuse_leximin("A search with costs of switching", way)
        is_unrolled = relaxed is not None and isinstance(relaxed.form.model, Unrolled)
        self._unrolled = relaxed if is_unrolled else None
        relaxed = relaxed and folded_optimum(relaxed)
        form = lifted(model) if relaxed is None else relaxed.form
        evaluator = Evaluator(model, None, of_members=model.derived is None)
        self.search = Search(form, evaluator, relaxed, timeline.count, deadline, rules)
        self.rules, self._known = rules, KnownMembers(self.search, rules)

    def improve(self, *, needs_a_plan: bool) -> None:
        """Search until the deadline, or until there is no more to look for.

        Unless it ``needs_a_plan``, it leaves out what could not end in time.
        """
        search, rules, timeline = self.search, self.rules, self.rules.timeline
        for slots in () if search.is_done else self._ignoring_the_rules():
            self._known.add(slots)
            search.offer(slots)
            if search.is_done:
                break
        if not rules and self._unrolled is not None and search.best is not None:
            search.is_late = search.seconds_left <= 0
            return
        is_exact = timeline.model.statement.is_exact  # Else these two would prove false bounds.
        if is_exact and not search.is_done and timeline.model.derived is not None:
            by_enumeration(search, rules)
        if is_exact and not search.is_done and _by_units(search, rules):
            search.is_late = search.seconds_left <= 0
            return
        is_large = timeline.count * timeline.model.columns > MOST_WRITTEN_OUT
        is_wanted = needs_a_plan and search.best is None
        search.is_late = search.seconds_left <= 0
        if not search.is_done and not search.is_late and (is_wanted or not is_large):
            if self._known:
                self._known.improve()
            else:
                search.prove(solve(search, written_out(rules), search.deadline))
        if is_wanted and search.best is None and search.bound < np.inf:
            for slots in self._steady():
                search.offer(slots)

    def _steady(self) -> Iterator[Array]:
        """Yield the last resorts: all as low as can be, all as high, and all as near to zero."""
        timeline, model = self.rules.timeline, self.rules.timeline.model
        for sign in (1.0, -1.0):
            yield timeline.best(np.full((timeline.count, model.width + 1), sign))
        if not any(sets.signals for sets in model.slot_sets):
            listing = Listing.joined(list(map(listing_of, model.sets)))
            sizes = listing.by_part(np.abs(listing.members), listing.parts)
            least = model.actions.argmin(np.ones(model.size))[: model.width]
            yield np.tile(listing.picked(sizes.argmin(axis=0), least), (timeline.count, 1))

    def _ignoring_the_rules(self) -> Iterator[Array]:
        """Yield slots that may happen to keep them, and raise the bound by what counts prove."""
        search, timeline, model = self.search, self.rules.timeline, self.rules.timeline.model
        if (optimum := search.optimum) is None:
            return
        if self._unrolled is not None and not self.rules:
            yield self._without_rules(self._unrolled)
        elif timeline.data or timeline.past is not None:
            if self._unrolled is not None:
                yield from itertools.islice(Rounding(self._unrolled).tries(), 2)
            yield timeline.best(timeline.costs(optimum.form.prices(optimum.multipliers)))
            sets = [each.enclosing(timeline.data) for each in model.slot_sets]
            is_plain = model.size == model.width and timeline.past is None
            if is_plain and None not in sets and timeline.count <= MAX_HORIZON:
                wider = model.offering(list(filter(None, sets)))
                evaluator = Evaluator(wider, None)
                self._counted(
                    find_reference(lifted(wider), evaluator, None, np.inf, tolerance=1e-6)
                )
        elif timeline.count <= MAX_HORIZON:
            slots = self._counted(optimum)
            yield evenly_ordered(slots, effects_of(optimum.form))
            pause = search.after(1 / 4)
            for ordered in in_rounds(slots) if self.rules.switches else ():
                yield ordered
                if clock.now() > pause:
                    break

    def _without_rules(self, optimum: CertifiedOptimum) -> Array:
        search, timeline = self.search, self.rules.timeline
        whole = Search.of(optimum, Evaluator(optimum.form.model, None), 1, search.after(0.9))
        whole.watch = search.watch
        if search.best is not None:
            whole.offer(timeline.as_flat(search.best.slots)[None])
        try:
            without_rules(whole)
        except KeyboardInterrupt:
            if whole.best is not None:
                search.offer(timeline.as_slots(whole.best.slots[0]))
            raise
        assert whole.best is not None
        search.prove(whole.bound)
        return timeline.as_slots(whole.best.slots[0])

    def _counted(self, optimum: CertifiedOptimum) -> Array:
        evaluator = Evaluator(optimum.form.model, None)
        deadline = self.search.after(1 / 5 if self.rules else 0.9)
        counts = Search.of(optimum, evaluator, self.search.horizon, deadline)
        without_rules(counts)
        assert counts.best is not None
        if counts.bound < np.inf:
            self.search.prove(counts.bound)
        return counts.best.slots

    def failure(self, seconds: float) -> Error:
        """Say why there is no plan, and take about so long to name a conflict."""
        search = self.search
        if search.bound == np.inf:
            return conflict(search.form, self.rules, self._known.encoding(is_tight=False), seconds)
        if self._known:
            advice = (
                "A set that is only an oracle offers just the members that are known. "
                f"{'Raise time_limit, pass' if search.is_late else 'Pass'} a schedule as start=, "
                "or write the set as a MixedInteger."
            )
        elif search.is_late:
            advice = "Raise time_limit."
        else:
            advice = (
                "The solver ended without a schedule that passes the checks. Bound the variables "
                "of the rules, and use the smallest big-M constants that serve."
            )
        if self.rules.timeline.cyclic and search.form.model.statement.states:
            advice += " In a cyclic plan each state must end where it started: try cyclic=False."
        return SolverError(
            f"No plan of {search.horizon:,} slots was found that keeps the rules and the "
            f"constraints, and no proof that there is none. {advice}"
        )


def _by_units(search: Search, rules: Rules) -> bool:
    """Search by the units' dynamic programs. Say whether that leaves HiGHS nothing to gain."""
    if not (rules.shares_variables and rules.timeline.model.statement.states):
        return by_prices(search, rules)

    def searcher(held: Rules, deadline: float) -> Search | None:
        own = RuledSearch(held, None, deadline).search
        own.rtol = 1e-3 if has_many_states(held.timeline) else own.rtol
        by_prices(own, held)
        return own if own.bound > -np.inf else None

    deadline, has_many = search.deadline, has_many_states(rules.timeline)
    search.deadline = deadline if has_many else search.after(1 / 2)
    try:
        by_branching(search, rules, searcher)
    finally:
        search.deadline = deadline
    return has_many and is_narrow(search)
