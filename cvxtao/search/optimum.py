"""The best schedule of a timeline under the problem's rules, as far as there is time to find it."""

import numpy as np

from cvxtao.base import clock
from cvxtao.errors import UnboundedError
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.search.search import MAX_ENTRIES, Search
from cvxtao.search.strategy import RuledSearch
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import Slots

#: The seconds that the search for the optimum under rules gets, unless the caller says otherwise.
SECONDS = 5.0


def relaxed_optimum(
    instance: Instance, rules: Rules, solver: str | None = None, deadline: float = np.inf
) -> CertifiedOptimum | None:
    """Return the optimum without the rules, unless it takes too long or only they bound it."""
    if instance.model.derived is not None:  # Without its rule, a state could be anything.
        return None
    try:
        return folded_optimum(instance.reference(solver, limits=Limits(deadline, share=0.5)))
    except OutOfTimeError:
        return None
    except UnboundedError as error:
        if not rules.shares_variables:
            raise UnboundedError(
                f"{error} No rule limits it, if any schedule keeps them."
            ) from None
        return None


def bracket_of(search: Search) -> RuledOptimum:
    """Return what a search has found."""
    best = None if search.best is None else search.best.found
    return RuledOptimum(search.bound, best, search.noise, search.multipliers)


def run(ruled: RuledSearch, instance: Instance | None, *, needs_a_plan: bool) -> None:
    """Search on from where the instance's last search of the same slots ended, and remember it."""
    search, rules = ruled.search, ruled.rules
    key = rules.timeline.count, rules.timeline.first, rules.timeline.cyclic
    # A function may mean something else at each call.
    known = {} if instance is None or rules.listed.functions else instance.searched
    bound, slots = known.get(key, (-np.inf, None))
    search.prove(bound)
    if slots is not None:
        search.offer(slots)
    try:
        ruled.improve(needs_a_plan=needs_a_plan)
    finally:
        known.clear()
        known[key] = search.bound, None if search.best is None else search.best.slots


def optimum_under_rules(
    rules: Rules,
    relaxed: CertifiedOptimum | None,
    seconds: float,
    judged: Slots | None = None,
    instance: Instance | None = None,
) -> RuledOptimum:
    """Search for so long, from the schedule that is being ``judged`` if its actions are allowed."""
    timeline = rules.timeline
    is_large = timeline.count * timeline.model.width > MAX_ENTRIES
    if is_large or any(isinstance(members, Scenarios) for members in timeline.model.sets):
        return only_relaxed(relaxed)
    ruled = RuledSearch(rules, relaxed, clock.now() + seconds)
    if judged is not None:
        ruled.search.offer(np.vstack(list(judged.blocks())))
    run(ruled, instance, needs_a_plan=False)
    return bracket_of(ruled.search)


def only_relaxed(relaxed: CertifiedOptimum | None) -> RuledOptimum:
    """Return the bracket of slots that cannot be searched."""
    if relaxed is None:
        return RuledOptimum(-np.inf)
    return RuledOptimum(relaxed.lower, multipliers=relaxed.multipliers)
