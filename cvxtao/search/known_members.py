"""Searches under rules where a set is only an oracle, so that HiGHS must be given its members."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, units_of
from cvxtao.convex.minimize import minimize
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import Switches
from cvxtao.model.runs import Runs
from cvxtao.rules.rules import Rules
from cvxtao.search.program import Encoding, ScheduleProgram, solve
from cvxtao.search.search import Search
from cvxtao.search.written_out import bare_oracles, block_starts, most_offered, written_out
from cvxtao.sets.base import oracle_of
from cvxtao.sets.joint import Joint

_SAMPLES, _MOST_ROUNDS = 64, 30
# A round of column generation must gain this share of the value, or it is the last.
_LEAST_GAIN = 1e-4
# To leave the known members by an entry's range costs so many times the objective's range.
_PENALTY = 10.0
# As multiples of an entry's typical cost: the urges to end a run, and the cost of a forbidden move.
_HASTES, _FORBIDDING = (0.0, 3.0, 100.0), 1e4


class KnownMembers:
    """Schedules in which each set that is only an oracle has members. They need keep no rule.

    It is true if there is such a set.
    """

    def __init__(self, search: Search, rules: Rules) -> None:
        self._search, self._rules, timeline = search, rules, rules.timeline
        self._timeline, self._shape = timeline, (timeline.count, timeline.model.width)
        self._positions = bare_oracles(timeline)
        self._schedules, self._samples = list[Array](), list[Array]()

    def __bool__(self) -> bool:
        return bool(self._positions)

    def add(self, slots: Array) -> None:
        """Take in a schedule whose actions are all in their sets. The last three are kept."""
        if self:
            self._schedules = [*self._schedules[-2:], slots[:, : self._shape[1]]]

    def encoding(self, *, is_tight: bool = True) -> Encoding:
        """Return all the schedules that are made of them."""
        known = self._with_samples(self._schedules) if self else None
        return written_out(self._rules, known, is_tight=is_tight)

    def improve(self) -> None:
        """Search them. Where `Runs` ask for few changes, first hold each action for a while."""
        search = self._search
        if search.hint is not None and self._timeline.allows(search.hint):
            self.add(search.hint)
        for length in self._lengths():
            held, before = list[Array](), search.value
            self._generate(held, length, search.after(1 / 2))
            encoding = written_out(self._rules, self._with_samples(held), length=length)
            solve(search, encoding, search.after(1 / 2))
            self._schedules += held
            if before <= search.value < np.inf or search.is_done or search.seconds_left <= 0:
                break
        if search.best is not None:
            self._schedules.append(search.best.slots[:, : self._shape[1]])
        while not search.is_done:
            has_more = self._generate(self._schedules, 1, search.after(3 / 5))
            solve(search, self.encoding(), search.deadline)
            if not has_more or search.seconds_left <= 0:
                search.is_late |= has_more
                return

    def _lengths(self) -> list[int]:
        """Return the longest minimum run and, if starts are dear or few, ever longer ones."""
        if (switches := self._rules.switches) is None:
            return []
        count, least = self._shape[0], int(switches.least.max())
        is_dear = switches.costs.any() or switches.max_starts.min() < np.inf
        lengths = (min(least << n, count) for n in range(count.bit_length() + 1 if is_dear else 1))
        return sorted(set(lengths) - {1})

    @cached_property
    def _priced_rules(self) -> Rules:
        """Of the `Runs` only the maxima. The rest would make the relaxation ten times as slow."""
        listed, switches = self._rules.listed, self._rules.switches
        if switches is None:
            return self._rules
        given = tuple(rule for rule in listed.given if not isinstance(rule, Runs))
        return Rules(self._timeline, replace(listed, given=given), switches.only_maxima())

    def _with_samples(self, schedules: list[Array]) -> Array:
        """Members that are far from the best are often what keeps a rule."""
        timeline, model = self._timeline, self._timeline.model
        if not self._samples:
            most = min(most_offered(timeline.count), _SAMPLES)
            samples, until = np.zeros((most, *self._shape)), self._search.after(1 / 4)
            for position in self._positions:
                sets, span = model.slot_sets[position], model.decisions.spans[position]
                members = timeline.sets[position] if sets.signals else sets.members
                found = Joint([members]).sample(most if sets.signals else _SAMPLES, until)
                found = found[np.sort(np.unique(found, axis=0, return_index=True)[1])]
                if len(found) > most:  # They are not the whole set, so a few will do.
                    found = found[: most // 4]
                samples[..., span] = np.resize(found, (most, found.shape[1])).reshape(
                    most, -1, sets.size
                )
            self._samples = list(samples)
        return np.array([*schedules, *self._samples])

    def _generate(self, schedules: list[Array], length: int, deadline: float) -> bool:
        """Add the oracles' answers to the relaxation's prices. Say if time cut that short."""
        value, seconds, starts = np.inf, 0.0, block_starts(self._shape[0], length)
        is_cut, costs, spread = False, None, self._search.form.ranges.objective
        for _ in range(_MOST_ROUNDS):
            if is_cut := (began := clock.now()) + seconds > deadline:
                break
            known = self._with_samples(schedules)
            priced = self._priced(written_out(self._priced_rules, known, length=length))
            if priced is None or value - priced[0] <= _LEAST_GAIN * min(abs(priced[0]), spread):
                break
            value, costs = priced[0], np.add.reduceat(priced[1], starts[:-1])
            schedules.append(self._cheapest(np.repeat(costs, np.diff(starts), axis=0)))
            if (known == schedules[-1]).all(axis=2).any(axis=0).all():
                break
            seconds = clock.now() - began
        if length == 1 and costs is not None and (switches := self._rules.switches) is not None:
            for haste in _HASTES if switches.most.min() < np.inf else _HASTES[:1]:
                if (slots := self._in_turn(costs, switches, haste)) is not None:
                    schedules.append(slots)
                    if len(self._positions) == len(self._timeline.model.slot_sets):
                        self._search.offer(slots)
        return is_cut

    def _in_turn(self, costs: Array, switches: Switches, haste: float) -> Array | None:
        """Ask slot after slot, at costs which forbid what `Runs` would after the answers so far.

        A run that nears its maximum is urged to end, with so much ``haste``. A cycle is gone
        through twice, so that its first slots follow on its last. It is None if time runs out.
        """
        timeline, slots = self._timeline, np.zeros(self._shape)
        sizes = (np.abs(costs) * units_of(*timeline.action_bounds)).mean(axis=1)
        status = automaton.first_status(switches)
        for slot in list(range(timeline.count)) * (1 + timeline.cyclic):
            if self._search.seconds_left <= 0:
                return None
            if not slot:
                status = status._replace(starts=0 * status.starts)
            if_off, if_on = automaton.barred(switches, status)
            left = np.where(status.on, switches.most[1], switches.most[0]) - status.length
            urge = haste * np.where(status.on, 1, -1) / (1 + left.clip(min=0))
            push = (urge + _FORBIDDING * (1.0 * if_on - if_off)) * (sizes[slot] or 1.0)
            cost = costs[slot] + switches.pulled(push)
            for position in self._positions:
                members = timeline.model.slot_sets[position].at(timeline.data, slot)
                span = timeline.model.decisions.spans[position]
                slots[slot, span] = oracle_of(members)(cost[span])
            status = automaton.after(switches, status, switches.of(slots[slot]) > 0.5)
        return slots

    def _cheapest(self, costs: Array) -> Array:
        slots, spans = np.zeros(self._shape), self._timeline.model.decisions.spans
        for position in self._positions:
            oracle, span = oracle_of(self._timeline.sets[position]), spans[position]
            slots[:, span] = oracle(costs[:, span].ravel()).reshape(len(slots), -1)
        return slots

    def _priced(self, encoding: Encoding) -> tuple[float, Array] | None:
        """Return the value of the relaxation, and each slot's cost of an action in it.

        The slots may leave the hull of the known members at a price, so that there is a solution
        even if no mixture of those keeps the rules.
        """
        timeline, search = self._timeline, self._search
        spans, widths = timeline.model.decisions.spans, units_of(*timeline.action_bounds)
        room, links, cost = np.zeros(self._shape), {}, encoding.cost
        for position, link in encoding.links.items():
            room[:, spans[position]] = width = widths[:, spans[position]]
            above, below = (cp.Variable(width.size, bounds=[0, 1]) for _ in range(2))
            stray = cp.multiply(width.ravel(), above - below)
            links[position] = link.args[0] == link.args[1] + stray
            cost += _PENALTY * search.form.ranges.objective * cp.sum(above + below) / len(width)
        # A bound on the slots would take a share of the links' multipliers.
        wider = np.pad(timeline.as_flat(room), (0, encoding.box[0].size - room.size))
        strict = {link.id for link in encoding.links.values()}
        loose = replace(
            encoding,
            box=(encoding.box[0] - wider, encoding.box[1] + wider),
            members=[rule for rule in encoding.members if rule.id not in strict],
            rules=[*links.values(), *encoding.rules],
            cost=cost,
        )
        program, seconds = ScheduleProgram(search.form, loose), max(search.seconds_left, 0.1)
        # An interior-point method gives central multipliers, which find better members.
        found = minimize(
            program.program, program.typical, None, order=[cp.CLARABEL], seconds=seconds
        )
        if found is None:
            return None
        costs = np.zeros(self._shape)
        for position, (_, rows) in zip(links, program.rows_of_rules(), strict=False):
            costs[:, spans[position]] = -found.rows[rows].reshape(len(costs), -1)
        return found.value, costs
