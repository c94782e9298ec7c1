"""The best schedule of a timeline under the problem's rules, as far as there is time to find it."""

import contextlib
from dataclasses import replace

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.errors import Error, InfeasibleError, UnboundedError
from cvxtao.model.backlogs import may_bound_by_a_backlog, queue_entries, without_backlogs
from cvxtao.model.form import lifted
from cvxtao.model.multipliers import model_rows, rows_alike
from cvxtao.model.statement import Statement
from cvxtao.reference.columns import Hulls
from cvxtao.reference.folding import folded_optimum, optimum_of
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum, find_reference
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.search.levels import raise_levels
from cvxtao.search.search import MAX_ENTRIES, Attempt, Search
from cvxtao.search.strategy import MOST_WRITTEN_OUT, RuledSearch
from cvxtao.search.written_out import bare_oracles
from cvxtao.sets.base import choices_of, program_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import Slots
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

#: The seconds that the search for the optimum under rules gets, unless the caller says otherwise.
SECONDS = 5.0
# A linear program of a whole recording is solved at about this speed.
_ENTRIES_A_SECOND = 15_000


def relaxed_optimum(
    instance: Instance, rules: Rules, solver: str | None = None, limits: Limits | None = None
) -> CertifiedOptimum | None:
    """Return the optimum without the rules, unless it is out of reach or only they bound it."""
    timeline, limits = rules.timeline, limits or Limits(share=0.5)
    if instance.model.derived is not None:  # Without its rule, a state could be anything.
        return None
    if not instance.model.statement.is_exact:
        return None
    if limits.deadline < np.inf and timeline.data and _is_left_to_highs(timeline, limits):
        return None
    try:
        if timeline.past is None:
            return instance.reference(solver, limits=limits)
        model = Unrolled(timeline)
        hulls = Hulls(model.actions, limits)
        return find_reference(
            lifted(model), Evaluator(model, solver), solver, REFERENCE_RTOL, hulls
        )
    except OutOfTimeError:
        return None
    except InfeasibleError as error:
        if timeline.past is None:
            raise
        raise InfeasibleError(
            f"No schedule with this past keeps the constraints. {error}"
        ) from None
    except UnboundedError as error:
        if not rules.shares_variables:
            raise UnboundedError(
                f"{error} No rule limits it, if any schedule keeps them."
            ) from None
        return None


def _is_left_to_highs(timeline: Timeline, limits: Limits) -> bool:
    """Say whether a reference would overrun the time with calls that cannot be cut short.

    Those are an integer program for every slot in each round, or one large linear program.
    """
    size = timeline.count * timeline.model.width
    if size > MOST_WRITTEN_OUT or bare_oracles(timeline):
        return False
    sets = [each.at(timeline.data) for each in timeline.model.slot_sets]
    is_large = size > _ENTRIES_A_SECOND * max(limits.deadline - clock.now(), 1.0)
    return any(map(program_of, sets)) or (is_large and None in map(choices_of, timeline.sets))


def bracket_of(search: Search) -> RuledOptimum:
    """Return what a search has found, for all the slots with any past."""
    paid = search.rules.past.paid if search.rules is not None and search.rules.past else 0.0
    best = None if search.best is None else replace(search.best.found, value=search.value + paid)
    return RuledOptimum(
        search.bound + paid, best, search.noise, search.multipliers, search.has_levels
    )


def run(
    ruled: RuledSearch, instance: Instance | None, *, needs_a_plan: bool, start: Array | None = None
) -> None:
    """Search on from where the instance's last search of the same slots ended, and remember it.

    ``start`` has actions that need keep nothing.
    """
    search, rules, timeline = ruled.search, ruled.rules, ruled.rules.timeline
    key, statement = (timeline.count, timeline.first, timeline.cyclic), timeline.model.statement
    # A function may mean something else at each call.
    is_own = len(rules.listed.given) == len(statement.rules.given) and not rules.listed.functions
    known = instance.searched if instance and is_own and timeline.past is None else {}
    bound, slots = known.get(key, (-np.inf, None))
    search.prove(bound)
    if start is not None:
        search.hint = start
        search.offer(start, is_checked=False)
    if slots is not None:
        search.offer(slots)
    deadline = search.deadline
    try:
        search.deadline = deadline if statement.leximin is None else search.after(1 / 2)
        ruled.improve(needs_a_plan=needs_a_plan)
        if statement.leximin is not None:
            search.deadline = deadline
            _raise_levels(ruled, start)
    finally:
        known.clear()
        known[key] = search.bound, None if search.best is None else search.best.slots


def _raise_levels(ruled: RuledSearch, start: Array | None) -> None:
    search, rules = ruled.search, ruled.rules
    if search.best is None and not search.is_proved:
        ruled.improve(needs_a_plan=True)
    if (best := search.best) is None:
        return

    def searcher(
        statement: Statement, slots: Array, deadline: float, size: float
    ) -> tuple[Attempt | None, bool]:
        instance = Instance(statement, rules.timeline.model.values)
        own = Rules(instance.like(rules.timeline), rules.listed, rules.switches)
        stage = RuledSearch(own, None, deadline)
        if not (own.timeline.data or own) and own.timeline.past is None:  # Counts will do.
            with contextlib.suppress(Error):
                stage = RuledSearch(own, relaxed_optimum(instance, own), deadline)
        run(stage, None, needs_a_plan=False, start=slots[:, : instance.model.width])
        best = stage.search.best
        return best if best and best.is_feasible else None, stage.search.is_proved

    given = None if start is None else search.offer(start, is_checked=False)
    if given is not None and given.is_feasible:
        best = max(best, given, key=lambda each: np.sort(each.found.entries).round(9).tolist())
    search.best = best
    if search.optimum is not None and (levels := search.optimum.levels) is not None:
        search.has_levels = levels.error(best.found.entries, levels.tolerances(1e-5, 0.0)) <= 1
    if not search.has_levels:
        raise_levels(search, searcher, is_proved=search.is_proved)


def optimum_under_rules(
    rules: Rules,
    relaxed: CertifiedOptimum | None,
    seconds: float,
    judged: Slots | None = None,
    instance: Instance | None = None,
) -> RuledOptimum:
    """Search for so long, from the schedule that is being ``judged`` if its actions are allowed."""
    timeline = rules.timeline
    if timeline.model.statement.rules.queues:
        return _with_stable_queues(rules, seconds, instance)
    is_large = timeline.count * timeline.model.width > MAX_ENTRIES
    if is_large or any(isinstance(members, Scenarios) for members in timeline.model.sets):
        return only_relaxed(relaxed)
    ruled = RuledSearch(rules, relaxed, clock.now() + seconds)
    start = None if judged is None else np.vstack(list(judged.blocks()))[:, : timeline.model.width]
    if start is not None and not timeline.allows(start):  # The caller knows that its sets do.
        ruled.search.offer(start)
    run(ruled, instance, needs_a_plan=False, start=start)
    return bracket_of(ruled.search)


def _with_stable_queues(rules: Rules, seconds: float, instance: Instance | None) -> RuledOptimum:
    """Return the optimum of the same slots under the stability rows, whatever the backlogs."""
    timeline, model = rules.timeline, rules.timeline.model
    own = instance.stable if instance else Instance(without_backlogs(model.statement), model.values)
    is_all = instance and own.recording and own.recording.count == timeline.count
    slots = Timeline(own.of_a_slot, timeline.data, timeline.count, cyclic=timeline.cyclic)
    slots.elapsed, slots.has_end = timeline.elapsed, timeline.has_end
    if timeline.starts is not None:
        slots.starts = timeline.starts[~queue_entries(model.statement)]
    if slots.model.size > slots.model.width or slots.model.statement.signals:
        slots.model = slots.model.within(*slots.bounds())
    relaxed, listed = None, slots.model.statement.rules
    try:
        if not (listed.has_derived or slots.model.statement.signals) or (
            is_all and not (timeline.first or listed.has_derived)
        ):
            relaxed = folded_optimum(own.reference())
        elif not listed.has_derived:
            relaxed = optimum_of(slots, None, REFERENCE_RTOL)
    except InfeasibleError:
        return RuledOptimum(np.inf)
    except UnboundedError:
        if not Rules(slots, listed).shares_variables:
            if not may_bound_by_a_backlog(model.statement):
                raise
            return RuledOptimum(-np.inf)
    if listed or relaxed is None:
        switches = rules.switches if listed.runs else None
        found = optimum_under_rules(Rules(slots, listed, switches), relaxed, seconds)
        return RuledOptimum(found.lower, noise=found.noise, value=found.upper)
    form = lifted(model)
    rows = rows_alike(relaxed.form.model, model_rows(relaxed.form, relaxed.multipliers), model)
    multipliers = np.r_[rows[model.priced], np.zeros(form.links)]
    noise = max(relaxed.at.value_noise, relaxed.is_zero * (relaxed.at.value - relaxed.lower))
    return RuledOptimum(relaxed.lower, None, noise, multipliers, value=relaxed.at.value)


def only_relaxed(relaxed: CertifiedOptimum | None) -> RuledOptimum:
    """Return the bracket of slots that cannot be searched."""
    if relaxed is None:
        return RuledOptimum(-np.inf)
    return RuledOptimum(relaxed.lower, multipliers=folded_optimum(relaxed).multipliers)
